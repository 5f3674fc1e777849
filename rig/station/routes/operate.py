"""The screen on which units are tested, its job, Stop, and the live feed behind every screen."""

from collections.abc import AsyncIterator
from typing import Literal

from fastapi import APIRouter, Request
from fastapi.responses import Response
from pydantic import BaseModel, ConfigDict

from reports.languages import Language
from reports.phrases import say
from rig.station.errors import Refused
from rig.station.feed import event
from rig.station.job import JobDetails
from rig.station.language import for_screen
from rig.station.live_run import PARTS
from rig.station.pages import Anyone, Here, Tester, event_stream, page
from rig.station.routes.documents import Text

router = APIRouter()

_EVERYWHERE = ("run", "prompt", "manual", "unsafe", "emulated", "training", "disk")
_PARTS = {
    "other": (),
    "test": (*PARTS, "verdict", "job", "notices"),
    "bench": ("health", "spectrum", "manual_ended", "notices", "calibration"),
}


class JobChange(JobDetails):
    model_config = ConfigDict(extra="forbid", str_strip_whitespace=True, str_max_length=500)

    revision: str


class Scan(BaseModel):
    """A serial, with the job's revision and the operator's name as the screen showed them."""

    serial: Text
    revision: Text
    operator: Text


@router.get("/")
def operate(request: Request, station: Here) -> Response:
    station.look()
    return page(request, "test")


@router.post("/job", status_code=204)
def change_job(station: Here, _: Tester, change: JobChange) -> None:
    station.job.change(JobDetails(**change.model_dump(exclude={"revision"})), change.revision)


@router.post("/scan", status_code=204)
def scan(station: Here, me: Tester, scanned: Scan) -> None:
    if scanned.operator != me.name:
        raise Refused(
            say("{name} has signed in on this browser since. Check the name, then scan again.", name=me.name),
            409,
        )
    with station.job.for_unit(scanned.serial, me.name, scanned.revision) as (plan, job):
        station.runs.start(plan, job, scanned=True)


@router.post("/stop")
async def stop(station: Here) -> dict[str, bool]:
    """Stops a run or manual control. On the station's own computer, nobody need be signed in."""
    return {"stopping": station.stop()}


@router.get("/live")
async def live(
    request: Request,
    station: Here,
    me: Anyone,
    screen: Literal["other", "test", "bench"] = "other",
    language: Language = "en",
) -> Response:
    async def events() -> AsyncIterator[str]:
        who = {"me": {"name": me.name, "roles": me.roles}}
        async for update in station.feed.follow({*_EVERYWHERE, *_PARTS[screen]}):
            yield event(for_screen(update, language) | who)
            who = {}

    return event_stream(request, events())
