"""Information tones: each one, from each end, along the section and at every gap."""

from functools import partial
from itertools import product

import numpy as np

from fixtures.systems.three_wire.drawing import GROUND_OUTPUTS, INFORMATION, VEHICLE_OUTPUTS
from instruments.roles import Move
from procedures.acquisition.session import Session
from procedures.framework.step import FunctionStep, Step, StepData, StepResult
from procedures.metrology.measurement import MeasurementSpec
from procedures.metrology.worst_case import largest, smallest
from procedures.systems.three_wire.hearing import ENDS, ToneTimeline, counted, listed, listen
from procedures.systems.three_wire.settings import Setup, sending
from reports.record import Table

QUANTITIES = (
    MeasurementSpec("information_tone_errors", "Sweeps in which the selected tone was not the only one"),
    MeasurementSpec(
        "information_output_errors", "Sweeps in which an end did not report the selected tone alone"
    ),
    MeasurementSpec("information_level_min_v", "Level of the information tones", "V"),
    MeasurementSpec(
        "information_frequency_error_max_hz", "Frequency of the information tones against the drawing", "Hz"
    ),
)

_STOPS = ("start", "middle", "end")  # where the vehicle's outputs, which are not clocked, are read
_BANDWIDTH_SHARE = 0.4


def stage(setup: Setup) -> Step:
    captures = len(setup.settings.senders) * len(setup.gaps_m) * len(INFORMATION)
    return FunctionStep(
        "Information tones", QUANTITIES, partial(_acquire, setup), partial(_judge, setup), captures
    )


def _acquire(setup: Setup, session: Session) -> None:
    settings, (from_m, to_m) = setup.settings, setup.inside_m
    for gap_m, sender, tone in product(setup.gaps_m, settings.senders, INFORMATION):
        session.goto(from_m, gap_m)
        session.switch(sending(sender, tone))
        session.dwell(settings.settle_s)
        name = f"information/{sender}/{tone}/{gap_m * 1e3:g}"
        with session.capture(name, listen(setup, ENDS, _BANDWIDTH_SHARE), gap_mm=gap_m * 1e3) as recorder:
            recorder.wait(0.02)
            recorder.inputs(_STOPS[0])
            for stop, position_m in zip(_STOPS[1:], (setup.middle_m, to_m), strict=True):
                recorder.travel(Move(position_m, gap_m, settings.speed_m_s))
                recorder.inputs(stop)
        from_m, to_m = to_m, from_m


def _judge(setup: Setup, evidence: StepData) -> StepResult:
    tolerances, whole = evidence.accuracy, (0.0, np.inf)
    wrong_tones, wrong_outputs, levels, frequencies, rows, flagged = [], [], [], [], [], []
    for row, (sender, tone) in enumerate(product(setup.settings.senders, INFORMATION)):
        expected = GROUND_OUTPUTS[tone], VEHICLE_OUTPUTS[tone]
        all_tones: set[str] = set()
        all_outputs: set[str] = set()
        for capture in evidence.named(f"information/{sender}/{tone}/"):
            where = f"{sender} sends {tone}, gap {capture.notes['gap_mm']:g} mm"
            ends = {end: ToneTimeline(setup, capture, end) for end in ENDS}
            tones = ends["ground"].tones(*whole) | ends["vehicle"].tones(*whole)
            at_stops = [ends["vehicle"].vehicle_outputs(stop) for stop in _STOPS]
            outputs = ends["ground"].outputs(*whole) | {
                name + ("" if all(name in each for each in at_stops) else " at times")
                for name in set().union(*at_stops)
            }
            if tones != {tone}:
                wrong_tones.append(f"{where}: heard {listed(tones)}")
            if outputs != set(expected):
                wrong_outputs.append(f"{where}: outputs {listed(outputs)}, not {listed(expected)}")
            if tones != {tone} or outputs != set(expected):
                flagged.append(row)
            levels += [
                heard.level(tone, *whole, tolerances, f"{where}, on the {end}") for end, heard in ends.items()
            ]
            frequencies.append(ends[sender].frequency_error(tone, *whole, tolerances, where))
            all_tones |= tones
            all_outputs |= outputs
        rows.append([sender, f"{tone}: {listed(expected)}", f"{listed(all_tones)}: {listed(all_outputs)}"])
    for capture in evidence.named("pass/"):
        if strays := ToneTimeline(setup, capture).strays(capture.notes["tone"]):
            wrong_tones.append(f"driving through, {capture.notes['where']}: {listed(strays)}")
    figures = {
        "information_tone_errors": counted(wrong_tones),
        "information_output_errors": counted(wrong_outputs),
        "information_level_min_v": smallest(levels),
        "information_frequency_error_max_hz": largest(frequencies),
    }
    table = Table(
        title="Truth table: healthy line, occupied",
        columns=["Sender", "Expected", "Seen"],
        rows=rows,
        flagged=sorted(set(flagged)),
        note=f"Tone, then outputs, from {setup.inside_m[0] * 1e3:g} to {setup.inside_m[1] * 1e3:g} mm at every gap.",
    )
    return StepResult(figures, [table])
