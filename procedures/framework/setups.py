"""What a record and a written procedure say about each procedure's drawing and conditions."""

import numpy as np

from fixtures.files.fixture import Fixture
from procedures.framework.plan import Plan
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
        series=[Series(label=label, x=mm[:, 0].tolist(), y=mm[:, 1].tolist()) for label, mm in wires.items()],
        marks=[Mark(axis="x", at=round(x_m * 1e3, 2), label=label) for label, x_m in outline.marks_m.items()],
    )
