"""One run laid over another, or over a golden unit."""

from fastapi import APIRouter, Request
from fastapi.responses import Response

from reports.overlay import golden, overlay
from reports.phrases import say
from rig.station.errors import Refused
from rig.station.language import language_of
from rig.station.pages import Here, drawn, page
from rig.station.routes.filters import Filters, Searched, find_run

router = APIRouter()


@router.get("/runs/{run_id}/overlay")
def laid_over(request: Request, station: Here, run_id: str, filters: Searched) -> Response:
    """`other` is a run's id or the start of one. Without it, the golden unit is used."""
    store, named = filters.records(station), request.query_params.get("other", "").strip()[:100]
    record = find_run(store, run_id)
    other = store.record(named) if named else golden(store, record)
    table, *charts = overlay(record, other)
    where = Filters(store=filters.store)
    return page(request, "overlay", record=record, other=other, table=table, charts=charts, where=where)


@router.get("/runs/{run_id}/overlay/{other_id}/{number}")
def plot(
    request: Request, station: Here, run_id: str, other_id: str, number: int, filters: Searched
) -> Response:
    store = filters.records(station)
    items = overlay(find_run(store, run_id), find_run(store, other_id))
    if not 0 <= number < len(items):
        raise Refused(say("These runs have no such plot."), 404)
    headers = {"Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; img-src data:"}
    return Response(drawn(items[number], language_of(request)), media_type="image/svg+xml", headers=headers)
