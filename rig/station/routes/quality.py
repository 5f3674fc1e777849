"""Yield, the commonest failures, and each measurement's capability."""

from dataclasses import replace

from fastapi import APIRouter, Request
from fastapi.responses import Response

from reports import quality
from rig.station.language import is_ours, recognised
from rig.station.pages import Here, page
from rig.station.routes.filters import Searched

router = APIRouter()


def _title(measurand: quality.Measurand) -> str:
    """The store lists titles in English. Only those of looprig's own procedures are translated."""
    return recognised(measurand.title) if is_ours(measurand.procedure) else measurand.title


@router.get("/quality")
def overview(request: Request, station: Here, filters: Searched) -> Response:
    filters = filters.model_copy(update={"population": filters.population or "production", "outcome": None})
    store, query = filters.records(station), filters.query()
    measurands = [replace(each, title=_title(each)) for each in quality.measurands(store, query)]
    titles = {each.name: each.title for each in measurands}
    common = {
        "filters": filters,
        "choices": filters.choices(store),
        "measurands": measurands,
    }
    if filters.name is not None:
        studies = [
            replace(each, title=titles.get(each.name, each.title))
            for each in quality.capabilities(store, filters.name, query)
        ]
        return page(request, "capability", studies=studies, **common)
    figures, pareto = quality.yield_and_pareto(store, query)
    return page(request, "quality", figures=figures, pareto=pareto, titles=titles, **common)
