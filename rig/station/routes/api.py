"""The HTTP API for factory systems."""

from collections.abc import AsyncIterator
from dataclasses import asdict
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Request, Response
from fastapi import Query as FromQuery
from fastapi.security import HTTPBearer
from starlette.concurrency import run_in_threadpool

from reports import omissions
from reports.control.plans import Resolved, plan_changed
from reports.control.standing import concession_in
from reports.phrases import say
from reports.record import Job
from reports.store import Query
from reports.store.history import population
from rig.run.control import Retesting
from rig.station.errors import Refused
from rig.station.feed import event
from rig.station.pages import Anyone, Here, Tester, event_stream
from rig.station.routes.documents import Answer, Listed, NewRun, OfferedPlan, Problem, Progress, Run, Search
from rig.station.routes.filters import find_run
from rig.station.routes.history import certificate_file
from rig.station.station import Station

_REFUSALS: dict[int | str, dict[str, Any]] = {
    status: {"model": Problem, "description": meaning}
    for status, meaning in {
        401: "No credentials, or wrong ones.",
        403: "The token can only read, or the request comes from another origin.",
        404: "There is no such run.",
        409: "The bench is busy, the prompt is already answered, or the run has not ended.",
        422: "The request, its serial or its plan cannot be used.",
        429: "Too many requests or open streams. An abort is never refused for this.",
        503: "The store cannot be used, or the station is shutting down.",
    }.items()
}
# The guard checks tokens before any route is reached. This dependency only declares them in the OpenAPI document.
router = APIRouter(
    prefix="/api",
    dependencies=[Depends(HTTPBearer(auto_error=False))],
    responses=_REFUSALS,
    generate_unique_id_function=lambda route: route.name,
)


def _document(station: Station, run_id: str) -> Run:
    """A run is RUNNING until the bench is safe, its record stored and its certificate issued."""
    now = station.feed.parts()
    running = now.get("run") is not None and now["run"]["run_id"] == run_id
    if not running:
        station.runs.settle(run_id)
    last = station.runs.last
    remembered = last if last is not None and last.record.run_id == run_id else None
    record = remembered.record if remembered else find_run(station.store, run_id)
    ended = record.outcome is not None and not running
    progress = None
    if running and (reached := now["progress"]):
        title = now["stages"][reached["stage"]]["title"]
        progress = Progress(stage=title, fraction=reached["fraction"], left_s=reached["left_s"])
    return Run.model_validate(
        {
            "run_id": run_id,
            "serial": record.job.serial,
            "plan": record.plan_name,
            "outcome": record.outcome if ended else "RUNNING",
            "simulated": record.is_simulated,
            "population": population(record),
            "station": record.site.station,
            "operator": record.job.operator,
            **{name: getattr(record.job, name) for name in ("order", "part", "lot")},
            "plan_digest": Resolved.of(record).digest,
            "plan_changed": bool(plan_changed(record)),
            "retest_of": record.retest and record.retest.of,
            "carried": record.retest.carried if record.retest else {},
            "concession": ended
            and record.outcome in ("FAIL", "INCONCLUSIVE")
            and concession_in(station.store.decisions(run_id)) is not None,
            "started": record.started,
            "finished": record.finished if ended else None,
            "message": f"{record.message}\n{remembered.error if remembered else ''}".strip(),
            "certificate": f"/api/runs/{run_id}/certificate"
            if ended and station.store.editions(run_id)
            else None,
            "progress": progress,
            "prompt": now["prompt"] if running else None,
            "measurements": [each.model_dump() for each in record.measurements] if ended else [],
            "diagnoses": record.diagnoses if ended else [],
            "not_tested": omissions.names(record),
            "omissions": omissions.left_out(record),
        }
    )


@router.get("/plans")
def list_plans(station: Here) -> list[OfferedPlan]:
    """The plans that this station offers."""
    return [
        OfferedPlan(**vars(each), default=each.name == station.plans.default)
        for each in station.plans.offers()
    ]


@router.post("/runs", status_code=201)
def start_run(station: Here, me: Tester, new: NewRun, response: Response) -> Run:
    """Start a run. It goes on whether or not anyone follows it, and neither uses nor changes the screen's job."""
    operator = new.operator if me.is_token and new.operator else me.name
    details = new.model_dump(exclude={"plan", "operator", "retest", "language"})
    job = Job(**details, operator=operator, language=new.language or station.settings.language)
    retest = Retesting(new.retest.repair, operator, new.retest.also) if new.retest else None
    run_id = station.runs.start(new.plan or station.plans.default, job, retest=retest)
    response.headers["Location"] = f"/api/runs/{run_id}"
    return _document(station, run_id)


@router.get("/runs")
def list_runs(here: Here, response: Response, search: Annotated[Search, FromQuery()]) -> list[Listed]:
    """Runs, newest first. The header `X-Total-Count` says how many match on all pages."""
    query = Query(**search.model_dump())
    response.headers["X-Total-Count"] = str(here.store.count(query))
    return [Listed.model_validate(asdict(each)) for each in here.store.runs(query)]


@router.get("/runs/{run_id}")
def get_run(station: Here, run_id: str) -> Run:
    """A run's progress and open prompt, or its results once it has ended."""
    return _document(station, run_id)


@router.get(
    "/runs/{run_id}/events", response_class=Response, responses={200: {"content": {"text/event-stream": {}}}}
)
def follow_run(request: Request, station: Here, run_id: str) -> Response:
    """Server-sent events, each holding the run as it now stands. The last one has its outcome."""
    _document(station, run_id)

    async def events() -> AsyncIterator[str]:
        async for _ in station.feed.follow(("run", "progress", "prompt")):
            run = await run_in_threadpool(_document, station, run_id)
            yield event(run.model_dump(mode="json"))
            if run.outcome != "RUNNING":
                return

    return event_stream(request, events())


@router.post("/runs/{run_id}/answer", status_code=204)
async def answer_prompt(station: Here, me: Tester, run_id: str, answer: Answer) -> None:
    """Answer the open prompt. Only the first answer counts."""
    station.runs.answer(
        run_id,
        answer.prompt_id,
        answer.answer,
        f"{answer.by}, through {me.name}" if me.is_token and answer.by else me.name,
    )


@router.post("/runs/{run_id}/abort", status_code=202)
async def abort_run(station: Here, me: Anyone, run_id: str) -> Run:
    """Ask a run to stop. It ends as ABORTED once the bench is safe. A run that has ended is left as it is."""
    if me.is_token and not me.may_run:
        raise Refused(say("This token can only read."), 403)
    station.runs.abort(run_id)
    return await run_in_threadpool(_document, station, run_id)


@router.get(
    "/runs/{run_id}/certificate",
    response_class=Response,
    responses={200: {"content": {"application/pdf": {}}}},
)
def get_certificate(station: Here, run_id: str) -> Response:
    """The newest edition of the run's signed certificate, or of its report if it did not pass."""
    return certificate_file(station, station.store, run_id)
