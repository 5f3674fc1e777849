"""An order's documents: a plan's written procedure, and the dossier."""

from typing import Annotated

from fastapi import APIRouter, Request
from fastapi import Query as FromQuery
from fastapi.responses import Response

from fixtures.files.datafile import InputError
from reports.certificate.dossier import dossier
from reports.certificate.issuing import Issued
from reports.certificate.order import gather
from reports.errors import NotUsable
from reports.languages import LANGUAGES
from reports.phrases import say
from reports.store import Query
from rig.bench.file import load_bench
from rig.run.site import site_of
from rig.run.written_procedure import written_procedure
from rig.station.language import language_of
from rig.station.pages import Here, page
from rig.station.routes.filters import Filters, Searched
from rig.station.station import Station

router = APIRouter()


@router.get("/documents")
def documents(request: Request, station: Here, filters: Searched) -> Response:
    return _page(request, station, filters)


def _page(request: Request, station: Station, filters: Filters, problem: str = "") -> Response:
    job = station.feed.get("job")
    return page(
        request,
        "documents",
        422 if problem else 200,
        filters=filters if filters.order else filters.model_copy(update={"order": job["order"]}),
        plans=station.plans.offers(),
        chosen=filters.plan or job["plan"],
        problem=problem,
    )


@router.get("/documents/procedure")
def procedure(request: Request, station: Here, plan: Annotated[str, FromQuery(max_length=500)]) -> Response:
    try:
        bench = load_bench(station.bench.file) if station.bench.file else None
        return _download(
            written_procedure(station.plans.load(plan), station.store, bench, _language(request))
        )
    except InputError as error:
        return _page(request, station, Filters(plan=plan), str(error))


@router.get("/documents/dossier")
def order_dossier(request: Request, station: Here, filters: Searched) -> Response:
    if not filters.order:
        return _page(request, station, filters, say("Give the order's number."))
    store, query = filters.records(station), Query(order=filters.order, part=filters.part, lot=filters.lot)
    try:
        order = gather(store, query, may_issue=store is station.store)
    except NotUsable as error:
        return _page(request, station, filters, str(error))
    return _download(dossier(order, station.store.folder, site_of(), _language(request)))


def _language(request: Request) -> str:
    asked = request.query_params.get("language", "")
    return asked if asked in LANGUAGES else language_of(request)


def _download(issued: Issued) -> Response:
    name = f"{issued.statement.kind}-{issued.statement.number}.pdf"
    headers = {"Content-Disposition": f'attachment; filename="{name}"'}
    return Response(issued.pdf, media_type="application/pdf", headers=headers)
