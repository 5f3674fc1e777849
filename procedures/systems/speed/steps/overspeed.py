"""Passes just below and just above the overspeed threshold, which the reference decoder must tell apart.

The meter's clock shows only in the speed at which its alarm trips. So where the alarm is wired, one pass on each
side of the threshold is made just outside the band in which the alarm may go either way.
"""

from procedures.acquisition.capture import Capture
from procedures.acquisition.session import Session
from procedures.framework.carriage_speed import mean_speed_m_s
from procedures.framework.conditions import conditions
from procedures.framework.plotting import Rows
from procedures.framework.step import StepData, StepResult
from procedures.metrology.discrepancies import count_discrepancies
from procedures.metrology.measurement import count_spec
from procedures.systems.speed.config import Config
from procedures.systems.speed.decoding import is_forward, way
from procedures.systems.speed.dut_outputs import ALARM_DEAD_BAND
from procedures.systems.speed.steps import SpeedStep
from reports.phrases import say

FLAG_ERRORS = count_spec("overspeed_flag_errors", say("Passes flagged wrongly against the commanded speed"))

# A close pass lies between the dead band and this share from the threshold. The width allows for Grbl's step timer.
CLOSE = 0.008
_TRIES = 3  # at making one


class Overspeed(SpeedStep):
    title = say("Overspeed")
    measures = (FLAG_ERRORS,)

    def __post_init__(self) -> None:
        self.captures = 2 * len(self.settings.overspeed_trials_pct)

    def in_words(self) -> str:
        what = say(
            "The carriage passes at each trial speed. The overspeed threshold is {threshold:.4g} m/s, and"
            " a wired alarm is also tried close to it.",
            threshold=self.config.overspeed_m_s,
        )
        return conditions(
            what,
            gaps_mm=self.settings.gaps_mm[-1:],
            speeds_m_s=trial_speeds_m_s(self.config),
            drive_v=self.settings.drive_v,
        )

    def acquire(self, bench: Session) -> None:
        config = self.config
        setup, gap_m = config.main_setup, config.settings.gaps_mm[-1] / 1e3
        self.transmit(bench, setup)
        speeds_m_s = trial_speeds_m_s(config)
        nearest = {
            min(
                (v for v in speeds_m_s if side * (v - config.overspeed_m_s) > 0), key=lambda v: side * v
            ): side
            for side in _sides(config)
        }
        for index, speed_m_s in enumerate(speeds_m_s, 1):
            name = f"moved overspeed {index}"
            last = config.cross(bench, name, setup, gap_m, speed_m_s)
            if not (side := nearest.pop(speed_m_s, 0)):
                config.cross(bench, name, setup, gap_m, speed_m_s)
                continue
            aim_m_s = config.overspeed_m_s * (1 + side * (ALARM_DEAD_BAND + CLOSE) / 2)
            for attempt in range(1, _TRIES + 1):
                # The carriage rounds its speed, so it is asked for as much more as it last fell short.
                shortfall = _made_m_s(config, last) / last.notes["speed_m_s"]
                asked_m_s = aim_m_s / min(max(shortfall, 1 - CLOSE), 1 + CLOSE)
                last = config.cross(bench, f"{name} close {attempt}", setup, gap_m, asked_m_s)
                if _is_close(config, last, side):
                    break

    def evaluate(self, data: StepData) -> StepResult:
        config = self.config
        passes, km_h = self.passes.named(data, "moved overspeed"), config.drawing.km_h
        rows, wrong = (
            Rows(
                [
                    say("Moved"),
                    say("Encoder (km/h)"),
                    say("Measured (km/h)"),
                    say("Should be"),
                    say("Flagged"),
                ]
            ),
            [],
        )
        for each in passes:
            due = each.speed_m_s > config.overspeed_m_s
            flag = each.reference.speed_m_s > config.overspeed_m_s if each.reference else None
            if flag != due:
                wrong.append(each.label)
            words = {True: say("overspeed"), False: say("clear"), None: say("no reading")}
            read = f"{km_h(each.reference.speed_m_s):.3f}" if each.reference else "–"
            rows.add(
                way(is_forward(each.capture)),
                f"{km_h(each.speed_m_s):.3f}",
                read,
                words[due],
                words[flag],
                flagged=flag != due,
            )
        note = say(
            "Commanded {commanded:g} km/h; overspeed is above {threshold:g} km/h.",
            commanded=km_h(config.commanded_m_s),
            threshold=km_h(config.overspeed_m_s),
        )
        table = rows.table(say("Overspeed against the commanded speed"), note)
        untested: dict[str, str] = {}
        if data.version > 1 and not all(
            any(_is_close(config, each.capture, side) for each in passes) for side in _sides(config)
        ):
            why = say("the carriage could not hold a speed close enough to the threshold")
            untested[say("The speed meter's clock to {pct:g} %", pct=100 * CLOSE)] = why
        flags = count_discrepancies(wrong, say("{count} passes", count=len(passes)))
        return StepResult({FLAG_ERRORS: flags}, [table], not_tested=untested)


def _sides(config: Config) -> tuple[int, ...]:
    """The sides of the threshold on which a close pass is made."""
    return (-1, 1) if "overspeed" in config.drawing.wiring.clocked else ()


def _made_m_s(config: Config, capture: Capture) -> float:
    return mean_speed_m_s(capture, (config.first_m, config.second_m))


def _is_close(config: Config, capture: Capture, side: int) -> bool:
    """With a tenth of the dead band to spare, since the alarm is judged on the speed between the nulls."""
    return 1.1 * ALARM_DEAD_BAND < side * (_made_m_s(config, capture) / config.overspeed_m_s - 1) < CLOSE


def trial_speeds_m_s(config: Config) -> list[float]:
    return [config.commanded_m_s * (1 + pct / 100) for pct in config.settings.overspeed_trials_pct]
