"""The widest gap at which each end must send. The loops have little gain there, so it has its own limits."""

from functools import partial
from itertools import product

import numpy as np

from fixtures.systems.three_wire.drawing import GROUND_OUTPUTS, INFORMATION, VEHICLE_OUTPUTS
from instruments.roles import Move
from procedures.acquisition.session import Session
from procedures.framework.step import FunctionStep, Step, StepData, StepResult
from procedures.metrology.accuracy import BenchAccuracy
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec
from procedures.metrology.worst_case import largest, smallest
from procedures.systems.three_wire.hearing import ENDS, ToneTimeline, counted, listed, listen
from procedures.systems.three_wire.margins import Loops
from procedures.systems.three_wire.passive import Transfers
from procedures.systems.three_wire.settings import Setup, sending
from reports.record import Table

QUANTITIES = (
    MeasurementSpec(
        "widest_gap_loop_gain_min_db", "Gain of the weakest information loop at the widest gap", "dB"
    ),
    MeasurementSpec("widest_gap_level_min_v", "Level of the information tones at the widest gap", "V"),
    MeasurementSpec(
        "widest_gap_absent_depth_max_mm", "How far in the vehicle shows absent at the widest gap", "mm"
    ),
    MeasurementSpec("widest_gap_errors", "Passes at the widest gap with a wrong tone or output"),
)

_BANDWIDTH_SHARE = 0.4
_MIDDLE = "middle"


def stage(setup: Setup) -> Step:
    captures = len(setup.widest_m) * len(INFORMATION)
    return FunctionStep("Widest gap", QUANTITIES, partial(_acquire, setup), partial(_judge, setup), captures)


def _acquire(setup: Setup, session: Session) -> None:
    settings, (from_m, to_m) = setup.settings, setup.outside_m
    for (sender, gap_m), tone in product(setup.widest_m.items(), INFORMATION):
        session.switch(sending(sender, tone))
        session.goto(from_m, gap_m)
        session.dwell(settings.settle_s)
        with session.capture(f"widest/{sender}/{tone}", listen(setup, ENDS, _BANDWIDTH_SHARE)) as recorder:
            recorder.wait(0.02)
            recorder.travel(Move(setup.middle_m, gap_m, settings.speed_m_s))
            recorder.inputs(_MIDDLE)
            recorder.travel(Move(to_m, gap_m, settings.speed_m_s))
        from_m, to_m = to_m, from_m


def _judge(setup: Setup, evidence: StepData) -> StepResult:
    line, tolerances = Transfers(setup, evidence), evidence.accuracy
    passes, problems, flagged = [], [], []
    rows: list[list[str]] = []
    for (sender, gap_m), tone in product(setup.widest_m.items(), INFORMATION):
        capture = evidence.captures[f"widest/{sender}/{tone}"]
        where = f"{sender} sends {tone}, gap {gap_m * 1e3:g} mm"
        ends = {end: ToneTimeline(setup, capture, end) for end in ENDS}
        ground = ends["ground"]
        # The tone is due from the middle until the vehicle is about to leave.
        middle_s = capture.event_s(_MIDDLE)
        inside = setup.depth_m(capture.carriage_m) >= setup.settings.inside_mm / 1e3
        due = middle_s, float(ground.time_s[inside][-1])

        tones = set().union(*(heard.tones(*due) for heard in ends.values()))
        outputs = ground.outputs(*due) | ground.vehicle_outputs(_MIDDLE) | ground.strays(tone)
        seen = f"{listed(tones)}: {listed(outputs)}"
        expected = f"{tone}: {listed([GROUND_OUTPUTS[tone], VEHICLE_OUTPUTS[tone]])}"
        figures = (
            Loops(line, sender).information(tone, [gap_m]).decibels(line),
            smallest(
                heard.level(tone, *due, tolerances, f"{where}, on the {end}") for end, heard in ends.items()
            ),
            _absent_depth(ground, tolerances, where),
        )
        passes.append(figures)
        if seen != expected:
            problems.append(f"{where}: {seen}, not {expected}")
            flagged.append(len(rows))
        cells = (
            "none" if figure.value is None else format(figure.value, style)
            for figure, style in zip(figures, ("+.1f", ".2f", ".0f"), strict=True)
        )
        rows.append([where, expected, seen, *cells])
    gains, levels, depths = zip(*passes, strict=True)
    worst = smallest(gains), smallest(levels), largest(depths), counted(problems)
    table = Table(
        title="Widest gap",
        columns=["Pass", "Expected", "Seen", "Loop gain (dB)", "Level (V)", "Absent until (mm)"],
        rows=rows,
        flagged=flagged,
        note=f"Tone, then outputs. The vehicle enters at {setup.settings.speed_m_s:g} m/s, from each end in turn. "
        "The tone builds up slowly at this gap, so absent lasts further into the section.",
    )
    return StepResult({each.name: figure for each, figure in zip(QUANTITIES, worst, strict=True)}, [table])


def _absent_depth(heard: ToneTimeline, tolerances: BenchAccuracy, where: str) -> MeasuredValue:
    """The deepest place at which absent showed, on the way in or out."""
    if not heard.shows_only("fa")[0]:
        return MeasuredValue(None, where=f"{where}: not absent before entry")
    depth_m = np.where(heard.shows_any(["fa"]), heard.setup.depth_m(heard.capture.carriage_m), -np.inf)
    return heard.depth(float(heard.time_s[np.argmax(depth_m)]), tolerances, where)
