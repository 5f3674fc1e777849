"""Passes by the carriage in every setup: the decoded speed against the encoder, and the data sent on f1."""

import numpy as np

from procedures.acquisition.session import Session
from procedures.framework.conditions import conditions
from procedures.framework.plotting import Rows
from procedures.framework.step import StepData, StepResult
from procedures.metrology.measurement import MeasuredValue, count_spec, no_value, size_spec
from procedures.metrology.worst_case import largest
from procedures.systems.speed import plots, stimulus
from procedures.systems.speed.decoding import between_passes, by_setup
from procedures.systems.speed.settings import Settings
from procedures.systems.speed.steps import SpeedStep
from reports.phrases import joined, say

ERROR = size_spec("speed_error_max_pct", say("Speed against the encoder, worst moved pass"), "%")
BIT_ERRORS = count_spec("speed_data_bit_errors", say("Data bits on f1 received wrongly during the passes"))

_FEWEST_BITS = 32  # a pass that carries fewer shows nothing about the errors


class SpeedAgainstEncoder(SpeedStep):
    title = say("Speed against the encoder")

    def __post_init__(self) -> None:
        self.measures = (ERROR,) + (BIT_ERRORS,) * any(setup.carries_data for setup in self.settings.setups)
        self.captures = sum(passes for each in _schedule(self.settings) for _, _, passes in each)

    def in_words(self) -> str:
        settings = self.settings
        what = say(
            "The carriage passes over the crossings in these arrangements, which share the gaps and "
            "speeds: {setups}.",
            setups=joined((each.label for each in settings.setups), "; "),
        )
        return conditions(
            what, gaps_mm=settings.gaps_mm, speeds_m_s=settings.speeds_m_s, drive_v=settings.drive_v
        )

    def acquire(self, bench: Session) -> None:
        config = self.config
        for turn, (setup, runs) in enumerate(
            zip(self.settings.setups, _schedule(self.settings), strict=True), 1
        ):
            self.transmit(bench, setup)
            for index, (gap_mm, speed_m_s, passes) in enumerate(runs, 1):
                for _ in range(passes):
                    config.cross(bench, f"moved speed {turn}.{index}", setup, gap_mm / 1e3, speed_m_s)

    def evaluate(self, data: StepData) -> StepResult:
        config = self.config
        passes = self.passes.named(data, "moved speed")
        between = between_passes(passes)
        results = {ERROR.name: largest(each.error(between) for each in passes)}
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
            where = say("in {count} bits", count=count)
            if wrong:
                where = say("in {count} bits; most in {label}", count=count, label=worst.label)
            results[BIT_ERRORS.name] = MeasuredValue(wrong, where=where)
            if errors[fewest].size < _FEWEST_BITS:
                results[BIT_ERRORS.name] = no_value(fewest.about(say("no data")))
        rows = Rows([say("Arrangement"), say("Passes"), say("Worst speed error (%)"), say("Bit errors")])
        for label, group in by_setup(passes).items():
            error = largest(each.error(between) for each in group)
            bits = np.concatenate([errors.get(each, np.empty(0, np.bool_)) for each in group])
            flagged = data.flags({ERROR: error}) or bool(bits.any())
            shown = (
                say("no reading") if error.value is None else f"{error.value:.4f} ± {error.uncertainty:.4f}"
            )
            rows.add(
                label,
                len(group),
                shown,
                say("{wrong} in {count}", wrong=bits.sum(), count=bits.size) if bits.size else "–",
                flagged=flagged,
            )
        speeds = joined(f"{v:g} m/s ({config.drawing.km_h(v):.3g} km/h)" for v in config.settings.speeds_m_s)
        table = rows.table(
            say("Moved passes"),
            say("The carriage moved both ways at {speeds}. Speeds in km/h are at full scale.", speeds=speeds),
        )
        charts = plots.discriminated_signal(config, passes) + plots.speed_errors(
            passes, data.limits[ERROR.name][1]
        )
        return StepResult(results, [*charts, table])


def _schedule(settings: Settings) -> list[list[tuple[float, float, int]]]:
    """For each setup, its gaps and speeds, each with its number of passes: one way, or there and back.

    Passes alternate in direction. Without `each_setup_both_ways`, the way back is left to another setup that has
    the same gap and speed, if one has made it or is yet to come.
    """
    wanted = [_conditions(settings, turn) for turn in range(len(settings.setups))]
    made: set[tuple[tuple[float, float], bool]] = set()
    schedule, forward = [], True
    for turn, own in enumerate(wanted):
        runs = []
        for each in own:
            is_shared = (each, not forward) in made or any(each in later for later in wanted[turn + 1 :])
            one_way = is_shared and len(own) > 1 and not settings.each_setup_both_ways
            runs.append((*each, 1 if one_way else 2))
            made |= {(each, forward)} if one_way else {(each, True), (each, False)}
            forward ^= one_way
        schedule.append(runs)
    return schedule


def _conditions(settings: Settings, turn: int) -> list[tuple[float, float]]:
    """The gaps and speeds of the setup numbered `turn`: every gap and every speed, paired anew for each setup."""
    gaps, speeds = settings.gaps_mm, settings.speeds_m_s
    pairs = [
        (gaps[n % len(gaps)], speeds[(n + turn) % len(speeds)]) for n in range(max(len(gaps), len(speeds)))
    ]
    return pairs[::-1] if turn % 2 else pairs  # saves the gap axis a trip
