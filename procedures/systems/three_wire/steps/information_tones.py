"""Information tones: each one, from each end, along the section and at every gap."""

from itertools import product

import numpy as np

from fixtures.systems.three_wire.drawing import GROUND_OUTPUTS, INFORMATION, VEHICLE_OUTPUTS
from instruments.roles import Move
from procedures.acquisition.session import Session
from procedures.framework.plotting import Rows
from procedures.framework.step import StepData, StepResult
from procedures.metrology.discrepancies import count_discrepancies
from procedures.metrology.measurement import count_spec, least_spec, size_spec
from procedures.metrology.worst_case import largest, smallest
from procedures.systems.three_wire.decoding import ENDS, NARROW_SHARE, ToneTimeline, listed, listen
from procedures.systems.three_wire.settings import sending
from procedures.systems.three_wire.steps import ThreeWireStep

MEASURES = (
    count_spec("information_tone_errors", "Sweeps in which the selected tone was not the only one"),
    count_spec("information_output_errors", "Sweeps in which an end did not report the selected tone alone"),
    least_spec("information_level_min_v", "Level of the information tones", "V", is_size=True),
    size_spec(
        "information_frequency_error_max_hz", "Frequency of the information tones against the drawing", "Hz"
    ),
)

_STOPS = ("start", "middle", "end")  # where the vehicle's outputs, which are not clocked, are read


class InformationTones(ThreeWireStep):
    measures = MEASURES

    def __post_init__(self) -> None:
        self.captures = len(self.settings.senders) * len(self.settings.gaps_mm) * len(INFORMATION)

    def acquire(self, bench: Session) -> None:
        config = self.config
        settings, (from_m, to_m) = config.settings, config.inside_m
        for gap_m, sender, tone in product(config.gaps_m, settings.senders, INFORMATION):
            self.settle(bench, from_m, gap_m, sending(sender, tone))
            name = f"information/{sender}/{tone}/{gap_m * 1e3:g}"
            with bench.capture(name, listen(config, ENDS, NARROW_SHARE), gap_mm=gap_m * 1e3) as recorder:
                recorder.wait(0.02)
                recorder.inputs(_STOPS[0])
                for stop, position_m in zip(_STOPS[1:], (config.middle_m, to_m), strict=True):
                    recorder.travel(Move(position_m, gap_m, settings.speed_m_s))
                    recorder.inputs(stop)
            from_m, to_m = to_m, from_m

    def evaluate(self, data: StepData) -> StepResult:
        config = self.config
        accuracy, whole = data.accuracy, (0.0, np.inf)
        wrong_tones: list[str] = []
        wrong_outputs: list[str] = []
        levels, frequencies, rows = [], [], Rows(["Sender", "Expected", "Seen"])
        for sender, tone in product(config.settings.senders, INFORMATION):
            errors_before = len(wrong_tones + wrong_outputs)
            expected = GROUND_OUTPUTS[tone], VEHICLE_OUTPUTS[tone]
            all_tones: set[str] = set()
            all_outputs: set[str] = set()
            for capture in data.named(f"information/{sender}/{tone}/"):
                where = f"{sender} sends {tone}, gap {capture.notes['gap_mm']:g} mm"
                ends = {end: ToneTimeline(config, capture, end) for end in ENDS}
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
                levels += [
                    timeline.level(tone, *whole, accuracy, f"{where}, on the {end}")
                    for end, timeline in ends.items()
                ]
                frequencies.append(ends[sender].frequency_error(tone, *whole, accuracy, where))
                all_tones |= tones
                all_outputs |= outputs
            seen, flagged = (
                f"{listed(all_tones)}: {listed(all_outputs)}",
                len(wrong_tones + wrong_outputs) > errors_before,
            )
            rows.add(sender, f"{tone}: {listed(expected)}", seen, flagged=flagged)
        for capture in data.named("pass/"):
            if strays := ToneTimeline(config, capture).strays(capture.notes["tone"]):
                wrong_tones.append(f"driving through, {capture.notes['where']}: {listed(strays)}")
        results = {
            "information_tone_errors": count_discrepancies(wrong_tones),
            "information_output_errors": count_discrepancies(wrong_outputs),
            "information_level_min_v": smallest(levels),
            "information_frequency_error_max_hz": largest(frequencies),
        }
        note = f"Tone, then outputs, from {config.inside_m[0] * 1e3:g} to {config.inside_m[1] * 1e3:g} mm at every gap."
        return StepResult(results, [rows.table("Truth table: healthy line, occupied", note)])
