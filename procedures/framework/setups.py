"""What a record and a written procedure say about each procedure's drawing and conditions."""

import numpy as np

from fixtures.files.fixture import Fixture
from procedures.framework.plan import Plan, PlannedStep
from procedures.framework.self_test import SelfTest
from reports.certificate.written import WrittenPlan, WrittenStep
from reports.fixture_words import part_name
from reports.phrases import say
from reports.record import Chart, Mark, Series, Setup

_MOST_POINTS = 2000  # a longer line's crossings could not be told apart on a page


def setups(plan: Plan) -> list[Setup]:
    return [
        Setup(
            procedure=each.name,
            title=each.system.title,
            fixture=each.fixture.name,
            drawing_number=each.fixture.drawing_number,
            drawing_revision=each.fixture.drawing_revision,
            sketch=_sketch(each.fixture),
            carriers_hz=sorted(each.requirements.carriers_hz),
            gap_m=each.requirements.gap_m,
            speed_m_s=each.requirements.speed_m_s,
            amplitude_v=each.requirements.amplitude_v,
        )
        for each in plan.procedures
    ]


def _sketch(fixture: Fixture) -> Chart | None:
    outline = fixture.outline()
    wires = {label: np.round(np.asarray(path) * 1e3, 2) for label, path in outline.wires.items() if len(path)}
    if not 0 < sum(map(len, wires.values())) <= _MOST_POINTS:
        return None
    return Chart(
        title=fixture.name,
        x_label=say("Position along the track (mm)"),
        y_label=say("Across (mm)"),
        series=[
            Series(label=part_name(label), x=mm[:, 0].tolist(), y=mm[:, 1].tolist())
            for label, mm in wires.items()
        ],
        marks=[
            Mark(axis="x", at=round(x_m * 1e3, 2), label=part_name(label))
            for label, x_m in outline.marks_m.items()
        ],
    )


def written(plan: Plan) -> WrittenPlan:
    """The plan as its written procedure needs it."""
    steps = [
        WrittenStep(
            procedure=each.procedure,
            title=each.step.title,
            description=_description(each),
            roles=each.step.requires,
            limits=[plan.apply_limits(m.name, None) for m in each.step.measures if m.name in plan.required],
            stops=each.step.stop_on_fail,
        )
        for each in plan.steps
    ]
    methods = {each.name: each.system.method for each in plan.procedures}
    return WrittenPlan(plan.data, plan.code, setups(plan), methods, steps, plan.not_tested)


def _description(planned: PlannedStep) -> str:
    """A step that a plan adds is described by its docstring, unless it has words of its own."""
    if isinstance(planned.step, SelfTest):
        return say(
            "The rig proves itself through a loop-back: its gain, phase, clock, noise and distortion, and then its "
            "relays and its encoder. The limits come from the bench's stated accuracy."
        )
    if planned.step.is_plain_phase:
        return say("An OpenHTF phase of the plan's own. Its code may hold results to further limits.")
    docstring = " ".join((type(planned.step).__doc__ or "").split()) if planned.added else ""
    return planned.step.in_words() or docstring
