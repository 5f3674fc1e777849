"""Information tones: each one, from each end, along the section and at every gap."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from fixtures.systems.three_wire.drawing import GROUND_OUTPUTS, INFORMATION, VEHICLE_OUTPUTS
from procedures.acquisition.capture import Capture
from procedures.acquisition.session import Session
from procedures.framework.plotting import Rows
from procedures.framework.step import StepData, StepResult
from procedures.metrology.discrepancies import count_discrepancies
from procedures.metrology.measurement import count_spec, least_spec, size_spec
from procedures.metrology.worst_case import largest, smallest
from procedures.systems.three_wire.decoding import ENDS, ToneTimeline
from procedures.systems.three_wire.passes import Pass, inside_s, lowest_level, readings, steady_outputs
from procedures.systems.three_wire.settings import Config
from procedures.systems.three_wire.steps import ThreeWireStep
from procedures.systems.three_wire.wording import END, listed, state, wrong_outputs
from reports.phrases import say

MEASURES = (
    count_spec("information_tone_errors", say("Sweeps in which the selected tone was not the only one")),
    count_spec(
        "information_output_errors", say("Sweeps in which an end did not report the selected tone alone")
    ),
    least_spec("information_level_min_v", say("Level of the information tones"), "V", is_size=True),
    size_spec(
        "information_frequency_error_max_hz",
        say("Frequency of the information tones against the drawing"),
        "Hz",
    ),
)


class _Sweep(NamedTuple):
    """The part of a capture in which an information tone is due."""

    condition: Pass
    capture: Capture
    due_s: tuple[float, float]
    readings: list[set[str]]  # of the vehicle's outputs


class InformationTones(ThreeWireStep):
    title = say("Information tones")
    measures = MEASURES
    captures = 0

    def in_words(self) -> str:
        return say("This is judged on the passes already made.")

    def acquire(self, bench: Session) -> None:
        """The absent loop's passes hold every tone already."""

    def evaluate(self, data: StepData) -> StepResult:
        config, sweeps = self.config, list(_sweeps(self.config, data))
        tone_errors: list[str] = []
        output_errors: list[str] = []
        levels, frequencies, rows = [], [], Rows([say("Sender"), say("Expected"), say("Seen")])
        for sender, tone in product(config.settings.senders, INFORMATION):
            errors_before = len(tone_errors + output_errors)
            expected = {GROUND_OUTPUTS[tone], VEHICLE_OUTPUTS[tone]}
            all_tones: set[str] = set()
            all_outputs: set[str] = set()
            for condition, capture, due_s, read in (s for s in sweeps if s.condition[:2] == (sender, tone)):
                where, ends = condition.where, {end: ToneTimeline(config, capture, end) for end in ENDS}
                tones = ends["ground"].tones(*due_s) | ends["vehicle"].tones(*due_s)
                outputs = ends["ground"].outputs(*due_s) | steady_outputs(read)
                if tones != {tone}:
                    tone_errors.append(say("{where}: heard {tones}", where=where, tones=listed(tones)))
                if outputs != expected:
                    output_errors.append(wrong_outputs(where, outputs, expected))
                levels.append(lowest_level(ends, condition, due_s, data.accuracy))
                frequencies.append(ends[sender].frequency_error(tone, *due_s, data.accuracy, where))
                all_tones |= tones
                all_outputs |= outputs
            flagged = len(tone_errors + output_errors) > errors_before
            rows.add(END[sender], state([tone], expected), state(all_tones, all_outputs), flagged=flagged)
        for capture in data.named("pass/"):
            if strays := ToneTimeline(config, capture).strays(capture.notes["tone"]):
                where = Pass.of(capture).where
                tone_errors.append(
                    say("driving through, {where}: {tones}", where=where, tones=listed(strays))
                )
        results = {
            "information_tone_errors": count_discrepancies(tone_errors),
            "information_output_errors": count_discrepancies(output_errors),
            "information_level_min_v": smallest(levels),
            "information_frequency_error_max_hz": largest(frequencies),
        }
        first_mm, last_mm = (1e3 * each for each in config.inside_m)
        note = say(
            "Tone, then outputs, from {first:g} to {last:g} mm at every gap.", first=first_mm, last=last_mm
        )
        return StepResult(results, [rows.table(say("Truth table: healthy line, occupied"), note)])


def _sweeps(config: Config, data: StepData) -> Iterator[_Sweep]:
    if data.version == 1:  # it swept the tested length apart, with three stops
        for capture in data.named("information/"):
            _, sender, tone, gap_mm = capture.name.split("/")
            read = [
                ToneTimeline(config, capture).vehicle_outputs(stop) for stop in ("start", "middle", "end")
            ]
            yield _Sweep(Pass(sender, tone, float(gap_mm)), capture, (0.0, np.inf), read)
        return
    for capture in data.named("pass/"):
        timeline, condition = ToneTimeline(config, capture), Pass.of(capture)
        first_s, middle_s, last_s = inside_s(timeline)
        # How soon the tone starts has limits of its own. Here a late one is given up to `settle_s`.
        shown_s = timeline.time_s[np.argmax(timeline.shows_only(condition.tone))]
        latest_s = min(first_s + config.settings.settle_s, middle_s)
        due_s = float(np.clip(shown_s + config.settled_s, first_s, latest_s)), last_s
        yield _Sweep(condition, capture, due_s, readings(capture, *due_s))
