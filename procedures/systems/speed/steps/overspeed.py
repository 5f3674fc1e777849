"""Passes just below and just above the overspeed threshold, which the reference decoder must tell apart."""

from procedures.acquisition.session import Session
from procedures.framework.plotting import Rows
from procedures.framework.step import StepData, StepResult
from procedures.metrology.discrepancies import count_discrepancies
from procedures.metrology.measurement import count_spec
from procedures.systems.speed.config import Config
from procedures.systems.speed.decoding import is_forward
from procedures.systems.speed.steps import SpeedStep

FLAG_ERRORS = count_spec("overspeed_flag_errors", "Passes flagged wrongly against the commanded speed")


class Overspeed(SpeedStep):
    measures = (FLAG_ERRORS,)

    def __post_init__(self) -> None:
        self.captures = 2 * len(self.settings.overspeed_trials_pct)

    def acquire(self, bench: Session) -> None:
        config = self.config
        setup, gaps_mm = config.main_setup, config.settings.gaps_mm
        self.transmit(bench, setup)
        for index, speed_m_s in enumerate(trial_speeds_m_s(config), 1):
            config.both_ways(bench, f"moved overspeed {index}", setup, gaps_mm[-1] / 1e3, speed_m_s)

    def evaluate(self, data: StepData) -> StepResult:
        config = self.config
        passes, km_h = self.passes.named(data, "moved overspeed"), config.drawing.km_h
        rows, wrong = Rows(["Moved", "Encoder (km/h)", "Measured (km/h)", "Should be", "Flagged"]), []
        for each in passes:
            due = each.speed_m_s > config.overspeed_m_s
            flag = each.reference.speed_m_s > config.overspeed_m_s if each.reference else None
            if flag != due:
                wrong.append(each.label)
            words = {True: "overspeed", False: "clear", None: "no reading"}
            read = f"{km_h(each.reference.speed_m_s):.3f}" if each.reference else "–"
            way = "forward" if is_forward(each.capture) else "back"
            rows.add(way, f"{km_h(each.speed_m_s):.3f}", read, words[due], words[flag], flagged=flag != due)
        note = f"Commanded {km_h(config.commanded_m_s):g} km/h; overspeed is above {km_h(config.overspeed_m_s):g} km/h."
        table = rows.table("Overspeed against the commanded speed", note)
        return StepResult({FLAG_ERRORS: count_discrepancies(wrong, f"{len(passes)} passes")}, [table])


def trial_speeds_m_s(config: Config) -> list[float]:
    return [config.commanded_m_s * (1 + pct / 100) for pct in config.settings.overspeed_trials_pct]
