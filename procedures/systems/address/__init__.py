"""Plan `address`: each address is read at its own crossing, at every gap and speed, and none on plain track."""

from functools import partial
from pathlib import Path

from fixtures.systems.address import FIXTURE, Drawing
from procedures.framework.step import FunctionStep, Step, StepData, StepResult
from procedures.framework.system import System
from procedures.systems.address import forecast, passes, receiver, section
from procedures.systems.address.passes import Settings
from procedures.systems.address.plots import exhibits
from procedures.systems.address.reading import read_pass


def _judge(settings: Settings, drawing: Drawing, evidence: StepData) -> StepResult:
    drawn_m = {gap_mm: drawing.readings_m(gap_mm / 1e3) for gap_mm in settings.gaps_mm}
    read = [read_pass(drawing, each, drawn_m[each.notes["gap_mm"]]) for each in evidence.named("pass")]
    misread, answers = section.find_faults(drawing, read), receiver.check_outputs(drawing, read)
    figures = section.figures(settings, drawing, read, misread, evidence.accuracy)
    figures |= receiver.figures(drawing, read, answers)
    faults = [fault for some in misread.values() for fault in some]
    faults += [fault for kind in answers.values() for fault in (*kind.missed, *kind.extra)]
    return StepResult({q.name: figure for q, figure in figures.items()}, exhibits(drawing, read, faults))


def _stages(settings: Settings, drawing: Drawing) -> list[Step]:
    return [
        FunctionStep(
            "Passes",
            (*section.QUANTITIES, *receiver.quantities(drawing)),
            partial(passes.acquire, settings, drawing),
            partial(_judge, settings, drawing),
            captures=len(settings.gaps_mm) * len(settings.speeds_m_s),
        )
    ]


SYSTEM = System(
    name="address",
    version=1,
    title="Address code",
    method=(
        "The carriage takes the three antennas forward over plain track and the address section, once at each "
        "gap and speed. The reference decoder compares the antennas with each other, takes one bit at each "
        "crossing and shifts it into a register. Each reading is placed by the encoder and set against the "
        "drawing. Where the unit's receiver is wired, its register is cleared before each pass, and its count "
        "pulses and address outputs are set against the decoder's. Travel in reverse is not certified."
    ),
    drawing=Drawing,
    fixture=FIXTURE,
    plan=Path(__file__).with_name("plan.toml"),
    model="fixtures.dut_models.address",
    settings=Settings,
    measures=(*section.QUANTITIES, *receiver.PULSES, *receiver.GATES),
    steps=_stages,
    requirements=passes.needs,
    omissions=lambda settings, drawing: receiver.omissions(drawing),
    forecast=forecast.check,
)
