"""A sweep along one leaky cable: its longitudinal loss, its coupling loss and its fading."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fixtures.physics.field import Floats
from fixtures.physics.leaky_cable import LaidCable, reflection
from fixtures.physics.parts import SOURCE_OHM
from fixtures.systems.block import Drawing
from instruments.errors import RigError
from procedures.acquisition.capture import Capture
from procedures.framework.plotting import as_drawn, series
from procedures.metrology import terms
from procedures.metrology.accuracy import DB_PER_NEPER, BenchAccuracy, rectangular
from procedures.metrology.budget import Budget, scaled, type_b
from procedures.metrology.measurement import MeasuredValue, no_value
from procedures.systems.block.decoding import cable_emf_v
from reports.phrases import say
from reports.record import Series

FLOOR_V = 1e-9  # so that silence has a level


@dataclass(frozen=True, eq=False)
class Sweep:
    """One block's system loss, from the vehicle's transmitter to the cable's near end, at evenly spaced places."""

    drawing: Drawing
    block: int
    gap_mm: float
    position_m: Floats  # of the carriage
    loss_db: Floats
    noise_db: Floats
    dof: float  # of each place's noise

    @classmethod
    def of(cls, drawing: Drawing, capture: Capture, block: int) -> "Sweep":
        edges_m, size_v = drawing.coupling_edges_m(block), np.abs(cable_emf_v(capture, drawing, block))
        place = np.searchsorted(edges_m, capture.position_m)
        counts, along_m, total_v, squares = (
            np.bincount(place, each, edges_m.size + 1)[1:-1]
            for each in (None, capture.position_m, size_v, size_v**2)
        )
        if counts.min() < 3:
            raise RigError(
                say(
                    "In capture `{name}` the encoder skipped part of block {block}. Check the encoder.",
                    name=capture.name,
                    block=block + 1,
                )
            )
        mean_v = np.maximum(total_v / counts, FLOOR_V)
        independent = terms.independent_samples(int(np.median(counts)), capture)
        noise_v = np.maximum(np.sqrt(np.abs(squares / counts - mean_v**2) / independent), FLOOR_V)
        loss_db = 20 * np.log10(drawing.vehicle.transmitter_ma / 1e3 * SOURCE_OHM / mean_v)
        noise_db = DB_PER_NEPER * noise_v / mean_v
        return cls(
            drawing, block, capture.notes["gap_mm"], along_m / counts, loss_db, noise_db, independent - 1
        )

    @property
    def _cable(self) -> LaidCable:
        return self.drawing.laid(self.block)

    @property
    def _antenna_m(self) -> Floats:
        return self.position_m + self.drawing.vehicle.front.ahead_mm / 1e3

    def _system_db(self, cable: LaidCable, wider_mm: float = 0.0, further_mm: float = 0.0) -> Floats:
        """The system loss that a cable would give."""
        front, hz = self.drawing.vehicle.front, self.drawing.radio.vehicle_hz
        place_m = self.position_m + further_mm / 1e3, (self.gap_mm + wider_mm) / 1e3
        return -20 * np.log10(np.abs(cable.coupling(front, *place_m, hz)))

    def _misplaced(self, accuracy: BenchAccuracy) -> list[tuple[Budget, Floats]]:
        """For the gap and the position: the terms in mm, and each place's change in dB for a millimetre."""
        cable, here_db = self._cable, self._system_db(self._cable)
        along = terms.position_mm(accuracy, float(np.abs(self.position_m).max()))
        return [
            (terms.gap(accuracy, 1.0), (self._system_db(cable, wider_mm=0.01) - here_db) / 0.01),
            (along, (self._system_db(cable, further_mm=0.01) - here_db) / 0.01),
        ]

    def loss(self, accuracy: BenchAccuracy) -> MeasuredValue:
        """The loss with which the cable's field fits best. A straight line would be bent by the fading.

        The level, the far end's reflection and where the slots begin are fitted with it, as none is known.
        """
        from scipy.optimize import least_squares

        drawn, middle_m = self._cable, float(self._antenna_m.mean())
        if np.median(self.noise_db) > 1:
            return no_value(say("block {block} has no steady echo", block=self.block + 1), middle_m)

        def unexplained_db(guess: Floats) -> Floats:
            loss_db_m, far, shift_mm = guess[0], complex(*guess[1:3]), guess[3]
            kind = drawn.kind.model_copy(update={"loss_db_m": loss_db_m})
            cable = replace(drawn, kind=kind, termination_ohm=kind.impedance_ohm * (1 + far) / (1 - far))
            left_db = self.loss_db - self._system_db(cable, further_mm=shift_mm)
            return np.asarray(left_db - left_db.mean())

        pitch_mm, drawn_far = (
            drawn.kind.slot_pitch_mm,
            reflection(drawn.termination_ohm, drawn.kind.impedance_ohm),
        )
        most = np.array([100, 0.99, 0.99, pitch_mm])
        starts = ([drawn.kind.loss_db_m, 0.9 * drawn_far.real, 0, pitch_mm * n / 3] for n in (0, -1, 1))
        fits = (
            least_squares(unexplained_db, each, bounds=(-most, most), x_scale=most, max_nfev=30)
            for each in starts
        )
        fit = min(fits, key=lambda each: each.cost)
        weights = np.linalg.pinv(fit.jac)[0]
        # Noise differs from each place to the next. Whatever else is wrong with a cable leaves a misfit that is
        # alike over about a slot's pitch.
        noise_db = float(np.diff(fit.fun).std()) / math.sqrt(2)
        misfit_db = math.sqrt(max(0.0, fit.fun.var() - noise_db**2))
        alike = weights.size * min(1.0, pitch_mm / 1e3 / float(np.ptp(self.position_m)))
        per_db = float(np.linalg.norm(weights))
        budget = terms.noise(noise_db * per_db, weights.size / 2)
        source = say("what the fitted field leaves unexplained, taken as alike over each slot's pitch")
        budget[say("misfit")] = type_b(misfit_db * per_db * math.sqrt(alike), source)
        for in_mm, per_mm in self._misplaced(accuracy):
            budget |= scaled(in_mm, float(weights @ per_mm))
        return MeasuredValue(float(fit.x[0]), budget, say("block {block}", block=self.block + 1), middle_m)

    def _local_db(self, system_db: Floats, loss_db_m: float) -> Floats:
        return system_db - loss_db_m * (self._antenna_m - self._cable.start_m)

    def coupling(self, loss: MeasuredValue, accuracy: BenchAccuracy) -> list[MeasuredValue]:
        """The coupling losses that 50 % and 95 % of the places stay within, and the deepest fade."""
        if loss.value is None:
            return [loss] * 3
        local_db, misplaced = self._local_db(self.loss_db, loss.value), self._misplaced(accuracy)

        def figures(values_db: Floats) -> Floats:
            median, most, worst = np.percentile(values_db, [50, 95, 100])
            return np.array([median, most, worst - median])

        def change(by_db: Floats) -> Floats:
            return (figures(local_db + 0.05 * by_db) - figures(local_db - 0.05 * by_db)) / 0.1

        per_loss = change(self._antenna_m - self._cable.start_m)
        doubt = type_b(math.hypot(*loss.budget.values()), say("the fit of the longitudinal loss"))
        # Between the places, the field lies near the straight line that joins them.
        between = figures(
            np.interp(np.arange(0, local_db.size - 0.9, 0.25), np.arange(local_db.size), local_db)
        )
        sampling_db = np.abs(between - figures(local_db)) + np.abs(np.diff(local_db, 2)).mean() / 4
        order, values = np.argsort(local_db), []
        for index, share in enumerate((0.5, 0.95, 1.0)):
            at = order[round(share * (order.size - 1))]
            budget = terms.noise(float(self.noise_db[at]), self.dof * order.size)
            budget |= scaled({say("longitudinal loss"): doubt}, float(per_loss[index]))
            source = say("the spacing of the places, rectangular")
            budget[say("sampling")] = type_b(rectangular(sampling_db[index]), source)
            for in_mm, per_mm in misplaced:
                budget |= scaled(in_mm, float(change(per_mm)[index]))
            if share < 1:  # a fade is a ratio on one channel
                budget |= terms.gain_db(accuracy) | terms.flatness_db()
            where = say("block {block}, gap {gap_mm:g} mm", block=self.block + 1, gap_mm=self.gap_mm)
            at_m = self._antenna_m[at] if share > 0.5 else self._antenna_m.mean()
            values.append(MeasuredValue(float(figures(local_db)[index]), budget, where, float(at_m)))
        return values

    def traces(self, loss: MeasuredValue) -> tuple[Series, Series]:
        x_mm, drawn_db_m = self._antenna_m * 1e3, self._cable.kind.loss_db_m
        measured_db = self._local_db(self.loss_db, drawn_db_m if loss.value is None else loss.value)
        return (
            series(say("Block {block}", block=self.block + 1), x_mm, measured_db.round(2)),
            as_drawn(
                x_mm, self._local_db(self._system_db(self._cable), drawn_db_m).round(2), say("As drawn")
            ),
        )
