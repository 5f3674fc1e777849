"""The screen on which units are tested, and the live feed behind every screen."""

from typing import Literal

from fastapi import APIRouter, Request
from fastapi.responses import Response

from fixtures.files.datafile import InputError
from rig.station.bench import CALIBRATION_WARNING_DAYS
from rig.station.feed import event
from rig.station.live_run import PARTS
from rig.station.pages import Here, event_stream, page

router = APIRouter()

_EVERYWHERE = ("run", "prompt", "manual", "unsafe", "emulated", "training", "disk")
_PARTS = {"other": (), "test": (*PARTS, "verdict"), "bench": ("health", "spectrum", "manual_ended")}


@router.get("/")
def operate(request: Request, station: Here) -> Response:
    today = station.today()
    try:
        due = station.bench.calibrations(today.day)
    except InputError:
        due = {}  # a scan, or the Bench page, says what is wrong with the file
    soon = {role: day for role, (day, days) in due.items() if days <= CALIBRATION_WARNING_DAYS}
    return page(
        request,
        "test",
        plans=station.plans.offers(),
        default=station.plans.default,
        soon=soon,
        clock=today.warning,
    )


@router.get("/live")
async def live(
    request: Request, station: Here, screen: Literal["other", "test", "bench"] = "other"
) -> Response:
    updates = station.feed.follow({*_EVERYWHERE, *_PARTS[screen]})
    return event_stream(request, (event(update) async for update in updates))
