"""A bench with its calibration applied, so that captures hold true positions and no amplifier's response."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from fixtures.files.datafile import parse
from fixtures.physics.mounting import Mounting
from instruments.roles import Carriage, CarriageLimits, Move
from procedures.acquisition.bench import Bench
from procedures.metrology.accuracy import BenchAccuracy
from reports.record import Calibration, Record


def mounting_of(record: Record) -> Mounting:
    """How a run took the bench to hold the unit: as calibrated, or else over any bed in the bench file."""
    found = record.calibration.mounting if record.calibration else {"plate": record.bench.get("plate")}
    return parse(Mounting, found, f"run {record.run_id}")


def accuracy_of(record: Record) -> BenchAccuracy:
    found = record.calibration.accuracy if record.calibration else record.bench.get("tolerances", {})
    return parse(BenchAccuracy, found, f"run {record.run_id}")


def corrected(bench: Bench, calibration: Calibration) -> Bench:
    instruments = dict(bench.instruments)
    if "carriage" in bench:
        instruments["carriage"] = _Shifted(
            bench.carriage, calibration.home_mm / 1e3, calibration.gap_mm / 1e3
        )
    return replace(
        bench,
        instruments=instruments,
        tolerances=BenchAccuracy.model_validate(calibration.accuracy),
        amplifiers={int(number): points for number, points in calibration.amplifiers.items()},
    )


class _Shifted:
    """A carriage whose antenna is really `along_m` further on and `up_m` higher than it says."""

    def __init__(self, carriage: Carriage, along_m: float, up_m: float) -> None:
        self._carriage, self._along_m, self._up_m = carriage, along_m, up_m

    def __getattr__(self, name: str) -> Any:
        return getattr(self._carriage, name)

    @property
    def limits(self) -> CarriageLimits:
        own = self._carriage.limits
        (start_m, low_m), (end_m, high_m) = map(self._true, own.position_m, own.gap_m)
        return replace(own, position_m=(start_m, end_m), gap_m=(low_m, high_m))

    def where(self) -> tuple[float, float]:
        return self._true(*self._carriage.where())

    def start(self, moves: Sequence[Move]) -> None:
        # Rounded, so that a move to one of `limits` is not a hair beyond the carriage's own.
        self._carriage.start(
            [
                replace(
                    m, position_m=round(m.position_m - self._along_m, 9), gap_m=round(m.gap_m - self._up_m, 9)
                )
                for m in moves
            ]
        )

    def _true(self, position_m: float, gap_m: float) -> tuple[float, float]:
        return position_m + self._along_m, gap_m + self._up_m
