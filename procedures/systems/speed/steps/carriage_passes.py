"""Passes by the carriage in every setup: the decoded speed against the encoder, and the data sent on f1."""

import numpy as np

from procedures.acquisition.session import Session
from procedures.framework.plotting import Rows
from procedures.framework.step import StepData, StepResult
from procedures.metrology.measurement import MeasuredValue, count_spec, no_value, size_spec
from procedures.metrology.worst_case import largest
from procedures.systems.speed import plots, stimulus
from procedures.systems.speed.decoding import by_setup
from procedures.systems.speed.settings import Settings
from procedures.systems.speed.steps import SpeedStep

ERROR = size_spec("speed_error_max_pct", "Speed against the encoder, worst moved pass", "%")
BIT_ERRORS = count_spec("speed_data_bit_errors", "Data bits on f1 received wrongly during the passes")

_FEWEST_BITS = 32  # a pass that carries fewer shows nothing about the errors


class SpeedAgainstEncoder(SpeedStep):
    title = "Speed against the encoder"

    def __post_init__(self) -> None:
        self.measures = (ERROR,) + (BIT_ERRORS,) * any(setup.carries_data for setup in self.settings.setups)
        self.captures = 2 * len(self.settings.setups) * len(_conditions(self.settings, 0))

    def acquire(self, bench: Session) -> None:
        config = self.config
        for turn, setup in enumerate(config.settings.setups):
            self.transmit(bench, setup)
            for index, (gap_mm, speed_m_s) in enumerate(_conditions(config.settings, turn), 1):
                config.both_ways(bench, f"moved speed {turn + 1}.{index}", setup, gap_mm / 1e3, speed_m_s)

    def evaluate(self, data: StepData) -> StepResult:
        config = self.config
        passes = self.passes.named(data, "moved speed")
        results = {ERROR.name: largest(each.error() for each in passes)}
        errors = {
            each: stimulus.data_errors(config, each.capture, "uncrossed")
            for each in passes
            if each.setup.carries_data
        }
        if errors:
            worst, fewest = (
                max(errors, key=lambda each: errors[each].sum()),
                min(errors, key=lambda each: errors[each].size),
            )
            wrong, count = (
                sum(int(measure(bits)) for bits in errors.values()) for measure in (np.sum, np.size)
            )
            where = f"in {count} bits" + (f"; most in {worst.label}" if wrong else "")
            results[BIT_ERRORS.name] = MeasuredValue(wrong, where=where)
            if errors[fewest].size < _FEWEST_BITS:
                results[BIT_ERRORS.name] = no_value(f"{fewest.label}: no data")
        rows = Rows(["Arrangement", "Passes", "Worst speed error (%)", "Bit errors"])
        for label, group in by_setup(passes).items():
            error = largest(each.error() for each in group)
            bits = np.concatenate([errors.get(each, np.empty(0, np.bool_)) for each in group])
            flagged = data.flags({ERROR: error}) or bool(bits.any())
            shown = "no reading" if error.value is None else f"{error.value:.4f} ± {error.uncertainty:.4f}"
            rows.add(
                label,
                len(group),
                shown,
                f"{bits.sum()} in {bits.size}" if bits.size else "–",
                flagged=flagged,
            )
        speeds = ", ".join(
            f"{v:g} m/s ({config.drawing.km_h(v):.3g} km/h)" for v in config.settings.speeds_m_s
        )
        table = rows.table(
            "Moved passes", f"The carriage moved both ways at {speeds}. Speeds in km/h are at full scale."
        )
        charts = plots.discriminated_signal(config, passes) + plots.speed_errors(
            passes, data.limits[ERROR.name][1]
        )
        return StepResult(results, [*charts, table])


def _conditions(settings: Settings, turn: int) -> list[tuple[float, float]]:
    """The gaps and speeds of the setup numbered `turn`: every gap and every speed, paired anew for each setup."""
    gaps, speeds = settings.gaps_mm, settings.speeds_m_s
    pairs = [
        (gaps[n % len(gaps)], speeds[(n + turn) % len(speeds)]) for n in range(max(len(gaps), len(speeds)))
    ]
    return pairs[::-1] if turn % 2 else pairs  # saves the gap axis a trip
