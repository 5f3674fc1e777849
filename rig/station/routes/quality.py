"""Yield, the commonest failures, and each measurement's capability."""

from fastapi import APIRouter, Request
from fastapi.responses import Response

from reports import quality
from rig.station.pages import Here, page
from rig.station.routes.filters import Searched

router = APIRouter()


@router.get("/quality")
def overview(request: Request, station: Here, filters: Searched) -> Response:
    filters = filters.model_copy(update={"population": filters.population or "production", "outcome": None})
    store, query = filters.records(station), filters.query()
    common = {
        "filters": filters,
        "choices": filters.choices(store),
        "measurands": quality.measurands(store, query),
    }
    if filters.name is not None:
        return page(request, "capability", studies=quality.capabilities(store, filters.name, query), **common)
    figures, pareto = quality.yield_and_pareto(store, query)
    return page(request, "quality", figures=figures, pareto=pareto, **common)
