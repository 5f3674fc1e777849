"""The rig's calibration, the check at the start of a shift, and the checks' control chart."""

import threading
from collections.abc import Sequence
from datetime import UTC, datetime

from fastapi import APIRouter, Request
from fastapi.responses import RedirectResponse, Response

from instruments.errors import Cancelled, RigError
from procedures.acquisition.events import RunObserver
from reports import calibrations
from reports.phrases import say
from reports.rounding import with_uncertainty
from rig.run.calibration import Calibrator, check_connections, objection, rig_name
from rig.station.bench import StationBench
from rig.station.errors import Refused
from rig.station.language import recognised
from rig.station.pages import Here, Tester, page

router = APIRouter(prefix="/calibration")


class _Checking(RunObserver):
    """Holds the bench, and answers for an operator who has mounted the standard before pressing the button."""

    def __init__(self, bench: StationBench) -> None:
        self._bench, self.abort = bench, threading.Event()

    def stop(self) -> None:
        self.abort.set()

    def unsafe(self, warning: str | None) -> None:
        self._bench.unsafe(warning)

    def ask(self, question: str, choices: Sequence[str]) -> str:
        return choices[0]


@router.get("")
def calibration(request: Request, station: Here) -> Response:
    bench = station.bench.setup()
    found = calibrations.history(station.store.folder, rig_name(bench))
    return page(
        request,
        "calibration",
        found=found,
        connections=found.calibration and check_connections(found.calibration),
        barred=objection(found, bench, datetime.now(UTC)),
        charts=[
            each.model_copy(update={"title": recognised(each.title)})
            for each in calibrations.control_charts(found.checks)
        ],
        figures=with_uncertainty,
    )


@router.post("/check")
def check(station: Here, me: Tester) -> Response:
    holder = _Checking(station.bench)
    station.bench.take(holder, say("{name} is checking the rig. Wait, or press Stop.", name=me.name))
    try:
        Calibrator(station.bench.setup(), station.store, holder, holder.abort, holder, me.name).check(
            can_ask=False
        )
    except Cancelled:
        raise Refused(say("The check was stopped. Make it again."), 409) from None
    except RigError as error:
        raise Refused(error.args[0], 409) from None
    finally:
        station.bench.let_go()
        station.look()
    return RedirectResponse("/bench/calibration", 303)
