"""Passes at changing speed: whether the code is read, its margins, and the changes of speed it can bear."""

from collections.abc import Iterator, Sequence
from operator import itemgetter

import numpy as np

from fixtures.physics.field import Floats
from fixtures.systems.point_code import Drawing
from procedures.acquisition.session import Session
from procedures.decoders.null_fit import NOISE_DOF
from procedures.decoders.point_code import ENVELOPE
from procedures.framework.conditions import conditions
from procedures.framework.step import StepData, StepResult
from procedures.metrology import terms
from procedures.metrology.accuracy import BenchAccuracy
from procedures.metrology.budget import Budget, scaled
from procedures.metrology.discrepancies import reversal_errors
from procedures.metrology.measurement import (
    MeasuredValue,
    count_spec,
    least_spec,
    most_spec,
    no_value,
    size_spec,
)
from procedures.metrology.worst_case import largest, smallest
from procedures.systems.point_code import dut_outputs, plots
from procedures.systems.point_code.decoding import DecodedPass, Interval, decode_pass
from procedures.systems.point_code.dut_outputs import BY_LINE
from procedures.systems.point_code.nulls import NullTerms, nulls_m
from procedures.systems.point_code.settings import schedule
from procedures.systems.point_code.steps import PointCodeStep
from reports.phrases import joined, say

REVERSALS = count_spec("code_reversal_errors", say("Reversals missing or extra, in the worst pass"))
READ = count_spec("code_read_errors", say("Passes that did not give the drawn code"))
POSITION = size_spec("code_position_error_max_mm", say("Reversals' positions against the drawing"), "mm")
MARGINS = (
    least_spec("code_margin_after_short_pct", say("Margin to the threshold of 1.5"), "%"),
    least_spec("code_margin_after_long_pct", say("Margin to the threshold of 0.75"), "%"),
)
LOW = most_spec("code_envelope_low", say("Hardest braking that reads true (ideal 0.667)"))
HIGH = least_spec("code_envelope_high", say("Hardest acceleration that reads true (ideal 1.333)"))
MEASURES = (REVERSALS, READ, POSITION, *MARGINS, LOW, HIGH)


class SteppedPasses(PointCodeStep):
    title = say("Code under acceleration and braking")

    def __post_init__(self) -> None:
        super().__post_init__()
        wired = (
            spec for line, specs in BY_LINE.items() if line in self.drawing.wiring.clocked for spec in specs
        )
        self.measures, self.captures = (*MEASURES, *wired), len(self.passes(judging_data=False))

    def in_words(self) -> str:
        settings = self.settings
        what = say(
            "From one interval of the code to the next, the speed changes by a factor of {up:g} or "
            "{down:g}, up to {top:g} m/s.",
            up=settings.accelerating,
            down=settings.braking,
            top=settings.top_speed_m_s,
        )
        return conditions(
            what,
            gaps_mm=[each.gap_mm for each in schedule(settings, self.drawing) if each.turn is not None],
            drive_v=settings.drive_v,
        )

    def acquire(self, bench: Session) -> None:
        self.make(bench, self.passes(judging_data=False))

    def evaluate(self, data: StepData) -> StepResult:
        drawing = self.drawing
        passes = [decode_pass(drawing, capture, data.version) for capture in data.captures.values()]
        mismatch = say("the reversals do not match the crossings")
        unread = [no_value(joined([p.label, p.problem or mismatch], ": ")) for p in passes if not p.intervals]
        null_terms = NullTerms(drawing, data.accuracy)
        seen = [
            (each, interval, _relative(each, interval, null_terms))
            for each in passes
            for interval in each.intervals
        ]
        results = {
            REVERSALS: largest(
                reversal_errors(p.tally, drawing.line.crossings_m, _labelled(p)) for p in passes
            ),
            READ: _read(drawing, passes),
            POSITION: largest([*unread, *_positions(drawing, passes, data.accuracy, null_terms)]),
            LOW: largest(unread + [_breaking(each, i, budget, ENVELOPE[0]) for each, i, budget in seen]),
            HIGH: smallest(unread + [_breaking(each, i, budget, ENVELOPE[1]) for each, i, budget in seen]),
        }
        for previous, spec in enumerate(MARGINS):
            margins = [
                _margin(each, i, budget) for each, i, budget in seen if i.decision.previous == previous
            ]
            results[spec] = smallest(unread + margins)
        items = plots.code_items(drawing, passes)
        values = results | dut_outputs.output_values(drawing, passes)
        return StepResult(values, items, not_tested=self._unreached(data))

    def _unreached(self, data: StepData) -> dict[str, str]:
        """The speeds that the plan asks for but the carriage could not reach. Release 0.1 did not note them."""
        notes = [each.notes for each in data.captures.values() if each.notes.get("as_driven")]
        tops = [[max(n["means_m_s"]) for n in notes if n["direction"] == way] for way in ("forward", "back")]
        top_m_s, reached_m_s = self.settings.top_speed_m_s, min(max(each, default=np.inf) for each in tops)
        why = say("the carriage cannot change speed quickly enough within the code's intervals")
        return (
            {say("The code from {reached:.2f} to {top:g} m/s", reached=reached_m_s, top=top_m_s): why}
            if reached_m_s < 0.999 * top_m_s
            else {}
        )


def _labelled(decoded: DecodedPass) -> str:
    return joined([decoded.label, decoded.problem], ": ") if decoded.problem else decoded.label


def _read(drawing: Drawing, passes: Sequence[DecodedPass]) -> MeasuredValue:
    wrong = [each for each in passes if not each.right]
    if not wrong:
        tops = [each.top_m_s for each in passes if "means_m_s" in each.capture.notes]
        where = say(
            "{code} in all {passes} passes, mirrored on the way back; "
            "stepped passes reached {least:.2f} to {most:.2f} m/s",
            code=drawing.code,
            passes=len(passes),
            least=min(tops),
            most=max(tops),
        )
        return MeasuredValue(0, where=where)
    got = ", ".join(code.bits for code in wrong[0].codes) or say("no code")
    return MeasuredValue(
        len(wrong), where=say("{got} for {code}, {run}", got=got, code=wrong[0].expected, run=wrong[0].label)
    )


def _positions(
    drawing: Drawing, passes: Sequence[DecodedPass], accuracy: BenchAccuracy, null_terms: NullTerms
) -> Iterator[MeasuredValue]:
    """Each reversal's distance from its predicted null, since ratios of intervals cannot show a shifted code.

    The passes are those on which the data is judged, at the widest gap.
    """
    for decoded in passes:
        capture, notes = decoded.capture, decoded.capture.notes
        if not (decoded.intervals and notes.get("judges_data", "means_m_s" not in notes)):
            continue
        drawn_m, noises_m = nulls_m(drawing.as_drawn, notes["gap_mm"]), decoded.uncertainties_m
        for crossing, met in enumerate(np.argsort(decoded.places_m)):
            at_m = float(drawn_m[crossing])
            error_mm = 1e3 * float(decoded.places_m[met] - at_m)
            budget = terms.noise(noises_m[met] * 1e3, NOISE_DOF) | terms.position_mm(
                accuracy, at_m - capture.zero_m
            )
            budget |= scaled(null_terms(notes["gap_mm"], itemgetter(crossing)), 1e3)
            where = say(
                "{error_mm:+.2f} mm at {x_mm:.0f} mm, {run}",
                error_mm=error_mm,
                x_mm=at_m * 1e3,
                run=decoded.label,
            )
            yield MeasuredValue(abs(error_mm), budget, where, at_m)


def _where(decoded: DecodedPass, interval: Interval) -> str:
    x_mm = interval.position_m * 1e3
    if interval.bit:
        return say("the long interval at {x_mm:.0f} mm, {run}", x_mm=x_mm, run=decoded.label)
    return say("the short interval at {x_mm:.0f} mm, {run}", x_mm=x_mm, run=decoded.label)


def _relative(decoded: DecodedPass, interval: Interval, null_terms: NullTerms) -> Budget:
    """The budget of an interval's ratio to the one before, as a share of it. An error of scale cancels."""

    def log_ratio(places_m: Floats) -> float:
        before, after = np.diff(places_m[interval.crossings])
        return float(np.log(after / before))

    return terms.noise(interval.noise, NOISE_DOF) | null_terms(decoded.capture.notes["gap_mm"], log_ratio)


def _margin(decoded: DecodedPass, interval: Interval, relative: Budget) -> MeasuredValue:
    scale = 100 * interval.decision.ratio / interval.decision.threshold
    where = say(
        "speed × {factor:.2f} into {interval}",
        factor=interval.speed_factor,
        interval=_where(decoded, interval),
    )
    return MeasuredValue(100 * interval.margin, scaled(relative, scale), where, interval.position_m)


def _breaking(decoded: DecodedPass, interval: Interval, relative: Budget, ideal: float) -> MeasuredValue:
    """The change of speed at which this interval would be misread, or refused as no interval at all."""
    factor = ideal * interval.stretch
    return MeasuredValue(
        factor,
        scaled(relative, factor),
        _where(decoded, interval),
        interval.position_m,
    )
