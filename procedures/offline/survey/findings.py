"""From a pass's capture to what was found: each crossing with its uncertainty, extra ones, and the level."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from fixtures.physics.field import Floats
from fixtures.systems.phase_reversal import Drawing
from procedures.acquisition.capture import Capture
from procedures.metrology.budget import expanded
from procedures.offline.survey import wheel
from procedures.offline.survey.fit import LEAST_COVER, Fitted, fit
from procedures.offline.survey.level import Level, level_along
from procedures.offline.survey.model import LineModel, Trace
from procedures.offline.survey.reversals import Matching, Reversals, match, require_readable
from procedures.offline.survey.setup import NoVerdict, Setup
from procedures.offline.survey.terms import typed
from reports.phrases import say

Status = Literal["found", "missing", "not reached", "left out"]

_WIDENING_MAX = 1.5
_CHECK_ALL = say("Check --fixture, --origin, --step, --signal and the order of the encoder's channels.")


@dataclass(frozen=True)
class Crossing:
    number: int  # from 1
    drawn_mm: float
    status: Status
    error_mm: float | None = None  # towards higher positions
    budget_mm: Mapping[str, float] = field(default_factory=dict)  # standard uncertainties, by source

    @cached_property
    def uncertainty_mm(self) -> float:
        """Expanded, to about 95 %."""
        return expanded(self.budget_mm)


@dataclass(frozen=True, eq=False)
class Findings:
    setup: Setup
    crossings: list[Crossing]
    extras_mm: list[float]  # reversals that the drawing does not have
    level: Level
    covered_mm: tuple[float, float]
    growth: float  # of the errors along the line, after any correction
    scale: float  # by which the marks stretched the wheel's positions


def examine(capture: Capture, drawing: Drawing) -> Findings:
    """Raises NoVerdict if the capture cannot support one."""
    return _Survey(capture, drawing).findings()


class _Survey:
    def __init__(self, capture: Capture, drawing: Drawing) -> None:
        self._setup = setup = Setup.model_validate(capture.notes["setup"])
        self._line, self._drawn_m = drawing.line, drawing.line.crossings_m
        self._model = LineModel(drawing.at_carrier(setup.carrier), setup.gap / 1e3)
        self._ahead_m = ahead_m = drawing.antenna.ahead_mm / 1e3
        self._resolution_m: float = capture.notes["resolution_m"]
        self._trace = Trace(
            capture.carriage_m + ahead_m, capture.phasor("antenna"), capture.phasor("speed").real
        )
        self._start_m = setup.origin / 1e3 + ahead_m
        self._jolts_m = np.array(capture.notes["jolts_m"]) + ahead_m
        self._readings = [
            (each[0] + ahead_m, each[1] + ahead_m) if each else None
            for each in capture.notes["mark_readings_m"]
        ]
        self._judged_m = tuple(mm / 1e3 for mm in setup.between or (-np.inf, np.inf))

    def findings(self) -> Findings:
        scale = self._correct_roughly() if self._setup.mark else 1.0
        trace, drawn_m, cover_m = self._trace, self._drawn_m, LEAST_COVER * self._model.width_m
        reversals = Reversals(trace)
        found_m, matching, ends_m = self._paired(reversals)
        require_readable(trace, drawn_m, self._model.signal(trace.position_m, self._drawn_ends_m, drawn_m))
        paired = matching.reversal >= 0
        seen_m = np.where(paired, np.append(found_m, np.nan)[matching.reversal], matching.expected_m)
        reached = trace.covers(seen_m, cover_m)
        extras_m = np.delete(found_m, matching.reversal[paired])
        extras_m = extras_m[self._is_judged(extras_m)]
        missing = reached & ~paired & self._is_judged(drawn_m)
        measured = reached & paired
        self._require_a_fit(seen_m, measured, missing & ~reversals.is_dead(seen_m), extras_m)
        reversals.require_quiet(np.concatenate([seen_m[missing], extras_m]))

        # Crossings beyond the pass are taken to be there, since their fields reach into it.
        built_m = np.sort(np.concatenate([found_m, seen_m[~reached & ~paired]]))
        chosen = np.flatnonzero(trace.covers(built_m, cover_m) & np.isin(built_m, found_m))
        fitted = fit(trace, self._model, ends_m, built_m, chosen)
        if not 1 / _WIDENING_MAX < (widening := float(np.median(fitted.widening))) < _WIDENING_MAX:
            raise NoVerdict(
                say(
                    "The reversals are {widening:.2g} times as wide as the drawing predicts. Check --gap, "
                    "--step, and the sizes of the line and the antenna in the fixture.",
                    widening=widening,
                )
            )
        own = np.searchsorted(built_m[chosen], seen_m[measured])
        position_m, budget_m, refined = self._positions(fitted, chosen, own, measured)
        error_m = position_m - drawn_m[measured]
        growth = self._add_wheel(budget_m, drawn_m[measured], error_m)
        self._require_no_slip(seen_m[measured], error_m, np.concatenate([seen_m[missing], extras_m]))

        spare_m = wheel.SCALE_ERROR_MAX * np.abs(np.array(ends_m) - seen_m[measured][[0, -1]])
        span_m = (
            max(ends_m[0] + spare_m[0], self._judged_m[0]),
            min(ends_m[1] - spare_m[1], self._judged_m[1]),
        )
        level = level_along(trace, self._model, ends_m, fitted, chosen, span_m)
        if level.drop_db.max() > 3:
            reversals.require_quiet(level.position_m[[level.drop_db.argmax()]])
        return Findings(
            setup=self._setup,
            crossings=self._crossings(reached, measured, error_m, budget_m, fitted.noise_dof[own]),
            extras_mm=(extras_m * 1e3).tolist(),
            level=level,
            covered_mm=(float(trace.position_m[0] * 1e3), float(trace.position_m[-1] * 1e3)),
            growth=growth,
            scale=scale * refined,
        )

    @property
    def _drawn_ends_m(self) -> tuple[float, float]:
        return self._line.start_mm / 1e3, self._line.end_mm / 1e3

    def _is_judged(self, at_m: Floats) -> NDArray[np.bool_]:
        return np.asarray((at_m >= self._judged_m[0]) & (at_m <= self._judged_m[1]))

    def _paired(self, reversals: Reversals) -> tuple[Floats, Matching, tuple[float, float]]:
        """The reversals within the line, their pairing with the drawing, and the line's ends as the wheel has them.

        The field turns over just outside each end, which is no crossing.
        """
        drawn_m, ends_m = self._drawn_m, np.array(self._drawn_ends_m)
        ends_m += (match(drawn_m, reversals.at_m, self._start_m).expected_m - drawn_m)[[0, -1]]
        clear_m = np.abs(np.array(self._drawn_ends_m) - drawn_m[[0, -1]])
        spare_m = np.minimum(self._model.width_m + wheel.SCALE_ERROR_MAX * clear_m, clear_m / 2)
        found_m = reversals.at_m
        found_m = found_m[(found_m > ends_m[0] + spare_m[0]) & (found_m < ends_m[1] - spare_m[1])]
        return found_m, match(drawn_m, found_m, self._start_m), (float(ends_m[0]), float(ends_m[1]))

    def _correct_roughly(self) -> float:
        """Stretch the trace through the marks, to within a bin. Returns the scale."""
        known = {}
        if not all(self._readings):
            found_m, matching, _ = self._paired(Reversals(self._trace))
            known = {index: (found_m[each], 0.0) for index, each in enumerate(matching.reversal) if each >= 0}
        correct = wheel.through_marks(self._setup, self._readings, self._ahead_m, known)
        self._trace = replace(self._trace, position_m=correct(self._trace.position_m))
        self._start_m, self._jolts_m = correct(self._start_m), correct(self._jolts_m)
        self._readings = [each and (correct(each[0]), correct(each[1])) for each in self._readings]
        return correct.scale

    def _require_a_fit(
        self, seen_m: Floats, measured: NDArray[np.bool_], missing: NDArray[np.bool_], extras_m: Floats
    ) -> None:
        """A pass that is mostly unlike the drawing shows a wrong set-up, and says nothing of the line."""
        low_mm, high_mm = self._trace.position_m[[0, -1]] * 1e3
        where = say("Between {low_mm:.0f} and {high_mm:.0f} mm the pass", low_mm=low_mm, high_mm=high_mm)
        if not (measured & self._is_judged(self._drawn_m)).any():
            raise NoVerdict(
                say(
                    "{where} shows none of the crossings that are to be judged. {check_all}",
                    where=where,
                    check_all=_CHECK_ALL,
                )
            )
        faults, most = missing.sum() + extras_m.size, max(2, 0.3 * (measured | missing).sum())
        # With a wrong origin, most reversals still find a crossing to pair with, but it is another one's.
        worn_m = wheel.SCALE_ERROR_MAX * np.abs(self._drawn_m - self._start_m)
        far = measured & (np.abs(seen_m - self._drawn_m) > worn_m + 2 * self._model.width_m)
        if faults and far.any() and faults + far.sum() > most:
            raise NoVerdict(
                say(
                    "{where} does not fit the drawing: {sum} crossings are far out of place, {sum2} are "
                    "missing and {size} are extra. {check_all}",
                    where=where,
                    sum=far.sum(),
                    sum2=missing.sum(),
                    size=extras_m.size,
                    check_all=_CHECK_ALL,
                )
            )
        if faults > most:
            raise NoVerdict(
                say(
                    "{where} does not fit the drawing: {sum} crossings match, {sum2} are missing and "
                    "{size} are extra. {check_all}",
                    where=where,
                    sum=measured.sum(),
                    sum2=missing.sum(),
                    size=extras_m.size,
                    check_all=_CHECK_ALL,
                )
            )

    def _positions(
        self, fitted: Fitted, chosen: NDArray[np.intp], own: NDArray[np.intp], measured: NDArray[np.bool_]
    ) -> tuple[Floats, dict[str, Floats], float]:
        """The measured crossings' positions and budgets, and the last touch that the marks gave the scale."""
        accuracy, trace, ones = self._setup.accuracy, self._trace, np.ones(own.size)
        position_m = fitted.crossings_m[chosen][own]
        budget_m = {source: each[own] for source, each in fitted.budget_m.items()}
        speed = np.interp(position_m, trace.position_m, trace.speed_m_s)
        # The count is uncertain by half a step at the origin, and by as much again at the crossing.
        budget_m[say("encoder")] = ones * self._resolution_m / np.sqrt(6)
        budget_m[say("antenna pitch")] = ones * self._model.null_shift_m(accuracy.pitch_deg) / np.sqrt(3)
        budget_m[say("channel delay")] = speed * accuracy.delay_ms / 1e3 / np.sqrt(3)
        if not self._setup.mark:
            return position_m, budget_m, 1.0
        spread_m = np.linalg.norm(list(budget_m.values()), axis=0)
        known = dict(
            zip(np.flatnonzero(measured).tolist(), zip(position_m, spread_m, strict=True), strict=True)
        )
        correct = wheel.through_marks(self._setup, self._readings, self._ahead_m, known)
        position_m = correct(position_m)
        budget_m[say("marks")] = correct.uncertainty_m(position_m)
        return position_m, budget_m, correct.scale

    def _add_wheel(self, budget_m: dict[str, Floats], drawn_m: Floats, error_m: Floats) -> float:
        """Add the terms of a wheel without marks to the budget. Returns the errors' growth along the line."""
        trend = wheel.trend(drawn_m, error_m)
        growth = trend.growth if trend else 0.0
        if abs(growth) > wheel.SCALE_ERROR_MAX:
            raise NoVerdict(
                say(
                    "The errors grow by {growth:+.0%} of the distance travelled. {check_all}",
                    growth=growth,
                    check_all=_CHECK_ALL,
                )
            )
        if not self._setup.mark:
            budget_m |= wheel.unmarked_budget_m(
                self._setup, self._resolution_m, drawn_m - self._start_m, trend
            )
        return growth

    def _require_no_slip(self, at_m: Floats, error_m: Floats, faults_m: Floats) -> None:
        """Refuse a pass whose errors change where the wheel stopped or started more suddenly than a vehicle can."""
        for jolt_m in self._jolts_m:
            split = int(np.searchsorted(at_m, jolt_m))
            # Up to three errors on each side. Where the pass began, the error is zero.
            before_m = np.append(np.zeros(int(self._start_m <= jolt_m)), error_m[:split])[-3:]
            after_m = np.append(error_m[split:], np.zeros(int(self._start_m >= jolt_m)))[:3]
            steps_m = np.abs(before_m[:, None] - after_m)
            has_step = steps_m.size and steps_m.min() > self._model.width_m / 10 + 3 * self._resolution_m
            neighbours_m = np.concatenate([[-np.inf], at_m, [np.inf]])[split : split + 2]
            has_fault = ((faults_m > neighbours_m[0]) & (faults_m < neighbours_m[1])).any()
            # A lone fault between two sides that agree is the line's.
            if has_step or (has_fault and (faults_m.size > 1 or not steps_m.size)):
                raise NoVerdict(
                    say(
                        "Near {jolt_mm:.0f} mm the wheel stopped or started more suddenly than a vehicle "
                        "can, and the crossings no longer fit there. The encoder lost counts. Check it, "
                        "and record again.",
                        jolt_mm=jolt_m * 1000.0,
                    )
                )

    def _crossings(
        self,
        reached: NDArray[np.bool_],
        measured: NDArray[np.bool_],
        error_m: Floats,
        budget_m: dict[str, Floats],
        noise_dof: Floats,
    ) -> list[Crossing]:
        crossings, rank, judged = [], np.cumsum(measured) - 1, self._is_judged(self._drawn_m)
        for index, drawn_mm in enumerate(self._line.crossings_mm):
            if not judged[index]:
                crossings.append(Crossing(index + 1, drawn_mm, "left out"))
            elif measured[index]:
                budget_mm = {source: float(each[rank[index]] * 1e3) for source, each in budget_m.items()}
                budget_mm = typed(budget_mm, float(noise_dof[rank[index]]))
                crossings.append(
                    Crossing(index + 1, drawn_mm, "found", float(error_m[rank[index]] * 1e3), budget_mm)
                )
            else:
                crossings.append(
                    Crossing(index + 1, drawn_mm, "missing" if reached[index] else "not reached")
                )
        return crossings
