"""Plan `point-code`: a code read from the timing of crossings, beside a PSK data link (JPS6049386B2)."""

from functools import partial
from pathlib import Path

from fixtures.systems.point_code import FIXTURE, Drawing
from procedures.framework.step import FunctionStep, Step
from procedures.framework.system import LeftOut, System
from procedures.systems.point_code import code, link, passes, unit_outputs
from procedures.systems.point_code.passes import Settings


def _stages(settings: Settings, drawing: Drawing) -> list[Step]:
    return [
        FunctionStep(
            "Data link",
            link.quantities(drawing),
            partial(passes.send_data, settings, drawing),
            partial(link.judge, settings, drawing),
            captures=len(drawing.phases),
        ),
        FunctionStep(
            "Code under acceleration and braking",
            (*code.QUANTITIES, *unit_outputs.quantities(drawing)),
            partial(passes.change_speed, settings, drawing),
            partial(code.judge, drawing),
            captures=2 * passes.rounds(settings, drawing),
        ),
    ]


def _omissions(settings: Settings, drawing: Drawing) -> list[LeftOut]:
    unsent = [bound for phases, bound in link.BOUNDS.items() if phases not in drawing.phases]
    return [
        *((bound, "not among the fixture's phases") for bound in unsent),
        *unit_outputs.omissions(drawing),
    ]


SYSTEM = System(
    name="point-code",
    version=1,
    title="Point code and data link",
    method=(
        "Start-stop frames are sent by differential PSK on the first carrier throughout, and the plain second "
        "carrier is read against m times their difference. The carriage passes at a steady speed once for each "
        "number of phases, and the bit error rate is judged by its upper 95 % confidence bound. It then passes "
        "both ways with its mean speed stepped at every interval of the code, so that each is read under "
        "acceleration and under braking. Margins are those of each interval's time to the thresholds of 1.5 and "
        "0.75 times the one before. The envelope is the change of speed at which a bit would first be lost, "
        "from where the encoder places the reversals. The unit's own outputs, where wired, are compared with "
        "the reference decoder on every pass."
    ),
    drawing=Drawing,
    fixture=FIXTURE,
    plan=Path(__file__).with_name("plan.toml"),
    model="fixtures.dut_models.point_code",
    settings=Settings,
    measures=(*link.QUANTITIES, *code.QUANTITIES, *unit_outputs.QUANTITIES),
    steps=_stages,
    requirements=passes.needs,
    omissions=_omissions,
    forecast=passes.forecast,
)
