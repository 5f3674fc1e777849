"""Finding runs, opening one, and exporting many."""

from datetime import date
from typing import Literal

from fastapi import APIRouter, Request
from fastapi.responses import Response, StreamingResponse

from reports import changes
from reports import export as exports
from reports.certificate import editions as certificate
from reports.phrases import say
from reports.store import Query, Store
from rig.station import views
from rig.station.errors import Refused
from rig.station.language import language_of
from rig.station.pages import Engineer, Here, drawn, page
from rig.station.routes.filters import ROWS, Filters, Searched, find_run
from rig.station.routes.units import about_unit
from rig.station.station import Station

router = APIRouter()
Kind = Literal["csv", "openhtf", "junit", "atml"]


@router.get("/history")
def history(request: Request, station: Here, filters: Searched) -> Response:
    store = filters.records(station)
    return page(
        request,
        "history",
        filters=filters,
        choices=filters.choices(store),
        runs=store.runs(filters.one_page()),
        total=store.count(filters.query()),
        first=(filters.page - 1) * ROWS,
    )


@router.get("/changes")
def change_log(request: Request, station: Here, _: Engineer, filters: Searched) -> Response:
    breaks: list[str] = []
    found = list(changes.read(station.store.folder, breaks.append))[::-1]
    first = (filters.page - 1) * ROWS
    shown = found[first : first + ROWS]
    return page(
        request, "changes", changes=shown, breaks=breaks, filters=filters, first=first, total=len(found)
    )


def _download(store: Store, query: Query, kind: str, name: str) -> Response:
    form = exports.FORMATS[kind]
    return StreamingResponse(
        exports.stream(exports.stored_runs(store, store.runs(query)), kind, store.load_attachment),
        media_type=form.media_type,
        headers={"Content-Disposition": f'attachment; filename="{name}.{form.extension}"'},
    )


@router.get("/export/{kind}")
def export(station: Here, kind: Kind, filters: Searched) -> Response:
    store = filters.records(station)
    return _download(store, filters.query(), kind, f"looprig-runs-{date.today()}")


@router.get("/runs/{run_id}")
def run(request: Request, station: Here, run_id: str, filters: Searched) -> Response:
    station.runs.settle(run_id)
    store = filters.records(station)
    record = find_run(store, run_id)
    editions = store.editions(run_id)
    return page(
        request,
        "run",
        record=record,
        verdict=views.verdict(record, certified=bool(editions)) if record.outcome else None,
        editions=editions,
        unit=about_unit(store, record),
        attempts=store.runs(Query(serial=record.job.serial, limit=ROWS)),
        attempts_total=store.count(Query(serial=record.job.serial)),
        where=Filters(store=filters.store),
    )


@router.get("/runs/{run_id}/export/{kind}")
def export_run(station: Here, run_id: str, kind: Kind, filters: Searched) -> Response:
    store = filters.records(station)
    return _download(store, Query(run_id=find_run(store, run_id).run_id), kind, run_id)


@router.get("/runs/{run_id}/plots/{section}/{exhibit}")
def plot(
    request: Request, station: Here, run_id: str, section: int, exhibit: int, filters: Searched
) -> Response:
    try:
        item = find_run(filters.records(station), run_id).sections[section].exhibits[exhibit]
    except IndexError:
        raise Refused(say("Run {run_id} has no such plot.", run_id=run_id), 404) from None
    headers = {
        "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; img-src data:",
        "Cache-Control": "private, max-age=3600",
        "Vary": "Cookie",
    }
    return Response(drawn(item, language_of(request)), media_type="image/svg+xml", headers=headers)


def certificate_file(station: Station, store: Store, run_id: str, edition: int | None = None) -> Response:
    """The newest edition, unless one is named. A run that ended without a certificate gets one now."""
    station.runs.settle(run_id)
    record = find_run(store, run_id)
    if record.outcome is None:
        raise Refused(say("Run {run_id} has not ended, so it has no certificate yet.", run_id=run_id), 409)
    if store is station.store and not store.editions(run_id):
        certificate.issue(store, run_id)
    found = [each for each in store.editions(run_id) if edition in (None, each.edition)]
    if not found:
        raise Refused(say("Run {run_id} has no such certificate in this store.", run_id=run_id), 404)
    advice = (
        say("Restore it from a backup.")
        if store is station.store
        else say("Check the station's --archive folder.")
    )
    pdf = certificate.checked_pdf(store, found[-1], advice)
    headers = {
        "Content-Disposition": f'inline; filename="{found[-1].number}.pdf"',
        "Content-Security-Policy": "frame-ancestors 'none'",  # a browser's PDF viewer needs its own styles
    }
    return Response(pdf, media_type="application/pdf", headers=headers)


@router.get("/runs/{run_id}/certificate")
def newest_certificate(station: Here, run_id: str, filters: Searched) -> Response:
    return certificate_file(station, filters.records(station), run_id)


@router.get("/runs/{run_id}/certificate/{edition}")
def earlier_certificate(station: Here, run_id: str, edition: int, filters: Searched) -> Response:
    return certificate_file(station, filters.records(station), run_id, edition)
