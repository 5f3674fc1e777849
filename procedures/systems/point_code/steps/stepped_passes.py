"""Passes at changing speed: whether the code is read, its margins, and the changes of speed it can bear."""

from collections.abc import Iterator, Sequence

import numpy as np

from fixtures.systems.point_code import Drawing
from instruments.roles import Move
from procedures.acquisition.session import Session
from procedures.decoders.point_code import ENVELOPE
from procedures.framework.step import StepData, StepResult
from procedures.metrology import terms
from procedures.metrology.accuracy import BenchAccuracy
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
from procedures.systems.point_code import dut_outputs, motion, plots
from procedures.systems.point_code.decoding import DecodedPass, Interval, decode_pass
from procedures.systems.point_code.dut_outputs import BY_LINE
from procedures.systems.point_code.settings import rounds
from procedures.systems.point_code.steps import PointCodeStep

REVERSALS = count_spec("code_reversal_errors", "Reversals missing or extra, in the worst pass")
READ = count_spec("code_read_errors", "Passes that did not give the drawn code")
POSITION = size_spec("code_position_error_max_mm", "Reversals' positions against the drawing", "mm")
MARGINS = (
    least_spec("code_margin_after_short_pct", "Margin to the threshold of 1.5", "%"),
    least_spec("code_margin_after_long_pct", "Margin to the threshold of 0.75", "%"),
)
LOW = most_spec("code_envelope_low", "Hardest braking that reads true (ideal 0.667)")
HIGH = least_spec("code_envelope_high", "Hardest acceleration that reads true (ideal 1.333)")
MEASURES = (REVERSALS, READ, POSITION, *MARGINS, LOW, HIGH)

_METHOD_MM = 0.03  # from timing a null without its drawn curve, and from stray capacitance


class SteppedPasses(PointCodeStep):
    title = "Code under acceleration and braking"

    def __post_init__(self) -> None:
        super().__post_init__()
        wired = (
            spec for line, specs in BY_LINE.items() if line in self.drawing.wiring.clocked for spec in specs
        )
        self.measures, self.captures = (*MEASURES, *wired), 2 * rounds(self.settings, self.drawing)

    def acquire(self, bench: Session) -> None:
        gaps_mm, phases = (
            self.settings.gaps_mm,
            max(self.drawing.phases),
        )  # most phases disturb the reference most
        self.transmit(bench, phases)
        for number in range(self.captures):
            (direction, start_m, end_m), turn = self.next_pass(bench), number // 2
            crossings_m, gap_m = (
                motion.crossings_m(self.drawing, direction),
                gaps_mm[turn % len(gaps_mm)] / 1e3,
            )
            cruising, means = self.speeds_m_s(direction, turn, bench.limits)
            changes = np.flatnonzero(np.diff(cruising))
            moves = [Move(float(crossings_m[index + 1]), gap_m, float(cruising[index])) for index in changes]
            moves.append(Move(end_m, gap_m, float(cruising[-1])))
            notes = {"direction": direction, "phases": phases, "means_m_s": means.tolist(), "as_driven": True}
            self.run_pass(bench, f"stepped {number + 1}", start_m, moves, **notes)

    def evaluate(self, data: StepData) -> StepResult:
        drawing = self.drawing
        passes = [decode_pass(drawing, capture) for capture in data.captures.values()]
        mismatch = "the reversals do not match the crossings"
        unread = [no_value(f"{p.label}: {p.problem or mismatch}") for p in passes if not p.intervals]
        seen = [(each, interval) for each in passes for interval in each.intervals]
        results = {
            REVERSALS: largest(
                reversal_errors(p.tally, drawing.line.crossings_m, _labelled(p)) for p in passes
            ),
            READ: _read(drawing, passes),
            POSITION: largest([*unread, *_positions(drawing, passes, data.accuracy)]),
            LOW: largest(unread + [_breaking(each, i, ENVELOPE[0]) for each, i in seen]),
            HIGH: smallest(unread + [_breaking(each, i, ENVELOPE[1]) for each, i in seen]),
        }
        for previous, spec in enumerate(MARGINS):
            margins = [_margin(each, i) for each, i in seen if i.decision.previous == previous]
            results[spec] = smallest(unread + margins)
        items = plots.code_items(drawing, passes)
        values = results | dut_outputs.output_values(drawing, passes)
        return StepResult(values, items, not_tested=self._unreached(data))

    def _unreached(self, data: StepData) -> dict[str, str]:
        """The speeds that the plan asks for but the carriage could not reach. Release 0.1 did not note them."""
        notes = [each.notes for each in data.captures.values() if each.notes.get("as_driven")]
        tops = [[max(n["means_m_s"]) for n in notes if n["direction"] == way] for way in ("forward", "back")]
        top_m_s, reached_m_s = self.settings.top_speed_m_s, min(max(each, default=np.inf) for each in tops)
        why = "the carriage cannot change speed quickly enough within the code's intervals"
        return (
            {f"The code from {reached_m_s:.2f} to {top_m_s:g} m/s": why}
            if reached_m_s < 0.999 * top_m_s
            else {}
        )


def _labelled(decoded: DecodedPass) -> str:
    return f"{decoded.label}: {decoded.problem}" if decoded.problem else decoded.label


def _read(drawing: Drawing, passes: Sequence[DecodedPass]) -> MeasuredValue:
    wrong = [each for each in passes if not each.right]
    if not wrong:
        tops = [each.top_m_s for each in passes if "means_m_s" in each.capture.notes]
        where = f"{drawing.code} in all {len(passes)} passes, mirrored on the way back"
        return MeasuredValue(
            0, where=f"{where}; stepped passes reached {min(tops):.2f} to {max(tops):.2f} m/s"
        )
    got = ", ".join(code.bits for code in wrong[0].codes) or "no code"
    return MeasuredValue(len(wrong), where=f"{got} for {wrong[0].expected}, {wrong[0].label}")


def _positions(
    drawing: Drawing, passes: Sequence[DecodedPass], accuracy: BenchAccuracy
) -> Iterator[MeasuredValue]:
    """Each reversal's distance from its predicted null, since ratios of intervals cannot show a shifted code.

    Only the data link's steady passes are used, as they time a null best.
    """
    steady = [each for each in passes if each.intervals and "means_m_s" not in each.capture.notes]
    coupling = drawing.antenna.coupling(drawing.line)
    for decoded in steady:
        capture = decoded.capture
        drawn_m = coupling.nulls_m(
            motion.crossings_m(drawing, capture.notes["direction"]), capture.notes["gap_mm"] / 1e3
        )
        found_m = capture.position_at(decoded.reversals_s)
        for at_m, error_m, noise_m in zip(
            drawn_m.tolist(), (found_m - drawn_m).tolist(), decoded.uncertainties_m.tolist(), strict=True
        ):
            budget = {"noise": noise_m * 1e3, "method": _METHOD_MM}
            budget |= terms.position_mm(accuracy, at_m - capture.zero_m)
            where = f"{error_m * 1e3:+.2f} mm at {at_m * 1e3:.0f} mm, {decoded.label}"
            yield MeasuredValue(abs(error_m) * 1e3, budget, where, at_m)


def _where(decoded: DecodedPass, interval: Interval) -> str:
    return f"the {'long' if interval.bit else 'short'} interval at {interval.position_m * 1e3:.0f} mm, {decoded.label}"


def _margin(decoded: DecodedPass, interval: Interval) -> MeasuredValue:
    budget = interval.budget(100 * interval.decision.ratio / interval.decision.threshold, interval.time_noise)
    where = f"speed × {interval.speed_factor:.2f} into {_where(decoded, interval)}"
    return MeasuredValue(100 * interval.margin, budget, where, interval.position_m)


def _breaking(decoded: DecodedPass, interval: Interval, ideal: float) -> MeasuredValue:
    """The change of speed at which this interval would be misread, or refused as no interval at all."""
    factor = ideal * interval.stretch
    return MeasuredValue(
        factor, interval.budget(factor, interval.length_noise), _where(decoded, interval), interval.position_m
    )
