"""The code's figures: whether it was read, the margin to each threshold, and the envelope of speed changes."""

from collections.abc import Iterator, Sequence

from fixtures.systems.point_code import Drawing
from procedures.decoders.point_code import ENVELOPE
from procedures.framework.step import StepData, StepResult
from procedures.metrology.accuracy import BenchAccuracy, rectangular
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec
from procedures.metrology.worst_case import largest, smallest
from procedures.systems.point_code import speeds, unit_outputs
from procedures.systems.point_code.plots import exhibits
from procedures.systems.point_code.reading import Interval, Reading, read_pass

REVERSALS = MeasurementSpec("code_reversal_errors", "Reversals missing or extra, in the worst pass")
READ = MeasurementSpec("code_read_errors", "Passes that did not give the drawn code")
POSITION = MeasurementSpec("code_position_error_max_mm", "Reversals' positions against the drawing", "mm")
MARGINS = (
    MeasurementSpec("code_margin_after_short_pct", "Margin to the threshold of 1.5", "%"),
    MeasurementSpec("code_margin_after_long_pct", "Margin to the threshold of 0.75", "%"),
)
LOW = MeasurementSpec("code_envelope_low", "Hardest braking that reads true (ideal 0.667)")
HIGH = MeasurementSpec("code_envelope_high", "Hardest acceleration that reads true (ideal 1.333)")
QUANTITIES = (REVERSALS, READ, POSITION, *MARGINS, LOW, HIGH)

_METHOD_MM = 0.03  # from timing a null without its drawn curve, and from stray capacitance


def judge(drawing: Drawing, evidence: StepData) -> StepResult:
    readings = [read_pass(drawing, capture) for capture in evidence.captures.values()]
    unread = [
        MeasuredValue(
            None, where=f"{each.label}: {each.trouble or 'the reversals do not match the crossings'}"
        )
        for each in readings
        if not each.intervals
    ]
    seen = [(each, interval) for each in readings for interval in each.intervals]
    figures = {
        REVERSALS.name: largest(_reversals(drawing, each) for each in readings),
        READ.name: _read(drawing, readings),
        POSITION.name: largest([*unread, *_positions(drawing, readings, evidence.accuracy)]),
        LOW.name: largest(unread + [_breaking(each, i, ENVELOPE[0]) for each, i in seen]),
        HIGH.name: smallest(unread + [_breaking(each, i, ENVELOPE[1]) for each, i in seen]),
    }
    for previous, quantity in enumerate(MARGINS):
        margins = [_margin(each, i) for each, i in seen if i.decision.previous == previous]
        figures[quantity.name] = smallest(unread + margins)
    return StepResult(figures | unit_outputs.judge(drawing, readings), exhibits(drawing, readings))


def _reversals(drawing: Drawing, reading: Reading) -> MeasuredValue:
    counts = f"{sum(reading.tally)} reversals for {len(reading.tally)} crossings, {reading.label}"
    wrong = [index for index, count in enumerate(reading.tally) if count != 1]
    if not wrong:
        return MeasuredValue(0, where=counts)
    at_m = float(drawing.line.crossings_m[wrong[0]])
    where = (
        reading.trouble
        or f"{reading.tally[wrong[0]] or 'none'} at crossing {wrong[0] + 1}, {at_m * 1e3:g} mm"
    )
    return MeasuredValue(sum(abs(count - 1) for count in reading.tally), {}, f"{where}: {counts}", at_m)


def _read(drawing: Drawing, readings: Sequence[Reading]) -> MeasuredValue:
    wrong = [each for each in readings if not each.right]
    if not wrong:
        return MeasuredValue(
            0, where=f"{drawing.code} in all {len(readings)} passes, mirrored on the way back"
        )
    got = ", ".join(code.bits for code in wrong[0].codes) or "no code"
    return MeasuredValue(len(wrong), where=f"{got} for {wrong[0].expected}, {wrong[0].label}")


def _positions(
    drawing: Drawing, readings: Sequence[Reading], allowed: BenchAccuracy
) -> Iterator[MeasuredValue]:
    """Ratios of intervals cannot show a code that is read in the wrong place. Steady passes time a null best."""
    steady = [each for each in readings if each.intervals and "means_m_s" not in each.capture.notes]
    coupling = drawing.antenna.coupling(drawing.line)
    for reading in steady:
        capture = reading.capture
        drawn_m = coupling.nulls_m(
            speeds.crossings_m(drawing, capture.notes["direction"]), capture.notes["gap_mm"] / 1e3
        )
        found_m = capture.position_at(reading.reversals_s)
        for at_m, error_m, noise_m in zip(
            drawn_m.tolist(), (found_m - drawn_m).tolist(), reading.uncertainties_m.tolist(), strict=True
        ):
            budget = {
                "noise": noise_m * 1e3,
                "method": _METHOD_MM,
                "home switch": rectangular(allowed.home_mm),
                "encoder": rectangular(allowed.encoder_ppm * 1e-3 * (at_m - capture.zero_m)),
            }
            where = f"{error_m * 1e3:+.2f} mm at {at_m * 1e3:.0f} mm, {reading.label}"
            yield MeasuredValue(abs(error_m) * 1e3, budget, where, at_m)


def _where(reading: Reading, interval: Interval) -> str:
    return f"the {'long' if interval.bit else 'short'} interval at {interval.position_m * 1e3:.0f} mm, {reading.label}"


def _margin(reading: Reading, interval: Interval) -> MeasuredValue:
    budget = interval.budget(100 * interval.decision.ratio / interval.decision.threshold, interval.time_noise)
    where = f"speed × {interval.speed_factor:.2f} into {_where(reading, interval)}"
    return MeasuredValue(100 * interval.margin, budget, where, interval.position_m)


def _breaking(reading: Reading, interval: Interval, ideal: float) -> MeasuredValue:
    """The change of speed at which this interval would be misread, or refused as no interval at all."""
    factor = ideal * interval.stretch
    return MeasuredValue(
        factor, interval.budget(factor, interval.length_noise), _where(reading, interval), interval.position_m
    )
