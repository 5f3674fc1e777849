"""Plan `point-code`: a code read from the timing of crossings, beside a PSK data link (JPS6049386B2)."""

from pathlib import Path

from fixtures.systems.point_code import FIXTURE, Drawing
from procedures.framework.step import Step
from procedures.framework.system import System
from procedures.systems.point_code import demodulated, preflight
from procedures.systems.point_code.dut_outputs import BY_LINE
from procedures.systems.point_code.settings import Settings
from procedures.systems.point_code.steps import data_link, stepped_passes
from procedures.systems.point_code.steps.data_link import DataLink
from procedures.systems.point_code.steps.stepped_passes import SteppedPasses
from reports.phrases import say


def _steps(settings: Settings, drawing: Drawing) -> list[Step]:
    if absent := set(settings.phases or ()) - set(drawing.phases):
        raise ValueError(
            f"phases: the fixture has no {min(absent)}-phase PSK. Choose from {list(drawing.phases)}"
        )
    return [DataLink(settings, drawing), SteppedPasses(settings, drawing)]


SYSTEM = System(
    name="point-code",
    version=3,
    title=say("Point code and data link"),
    method=say(
        "Start-stop frames are sent by differential PSK on the first carrier throughout, and the plain second "
        "carrier is read against m times their difference. The carriage passes at a steady speed, and then with its "
        "mean speed stepped at every interval of the code, to read it under acceleration and under braking. Each "
        "number of phases is sent for a whole pass, and its bit error rate is judged by the upper 95 % confidence "
        "bound. The encoder places each reversal. Margins are those of each interval's time to the thresholds of "
        "1.5 and 0.75 times the one before, at the plan's changes of speed. The envelope is the change of speed at "
        "which a bit would first be lost. The unit's own outputs, where wired, are compared with the reference "
        "decoder on every pass, and its data output with the bits sent. "
        "Not covered: the outer half of the line beyond each end crossing, and levels other than between "
        "the crossings at the widest gap. Where the ground transmits, the code carrier's level rests on the "
        "calibration of generator output 2, which the self-test cannot reach."
    ),
    drawing=Drawing,
    fixture=FIXTURE,
    plan=Path(__file__).with_name("plan.toml"),
    model="fixtures.dut_models.point_code",
    diagnose="procedures.diagnosis.point_code",
    settings=Settings,
    measures=(
        *data_link.MEASURES,
        *demodulated.MEASURES,
        *stepped_passes.MEASURES,
        *(s for specs in BY_LINE.values() for s in specs),
    ),
    steps=_steps,
    requirements=preflight.requirements,
    omissions=preflight.omissions,
    forecast=preflight.forecast,
)
