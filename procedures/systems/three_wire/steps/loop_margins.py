"""The amplifiers driven with their loops open, which shows how surely each loop oscillates or stays quiet."""

from fixtures.systems.three_wire.drawing import TONES
from instruments.roles import Sine
from procedures.acquisition.session import Session
from procedures.framework.conditions import conditions
from procedures.framework.plotting import Rows
from procedures.framework.step import StepData, StepResult
from procedures.metrology.measurement import MeasuredValue, least_spec, most_spec, size_spec
from procedures.metrology.worst_case import largest, smallest
from procedures.systems.three_wire.loops import Loops
from procedures.systems.three_wire.settings import sending
from procedures.systems.three_wire.steps import ThreeWireStep
from procedures.systems.three_wire.transfers import DWELL_S, Transfers, listen_driven
from reports.phrases import say

MEASURES = (
    size_spec("resonator_error_max_hz", say("Tuning error of the resonators"), "Hz"),
    least_spec("absent_loop_gain_min_db", say("Gain of the absent loop"), "dB"),
    least_spec(
        "information_loop_gain_min_db", say("Gain of the weakest information loop, at the working gaps"), "dB"
    ),
    least_spec("fault_loop_gain_min_db", say("Gain of the fault loops on a broken line"), "dB"),
    size_spec("loop_phase_error_max_deg", say("Phase error of the loops that must oscillate"), "°"),
    most_spec("idle_loop_gain_max_db", say("Gain of the loops that must not oscillate"), "dB"),
    least_spec("fault_dominance_min_db", say("Lead of a fault loop over its strongest rival"), "dB"),
)

_SIDES = (-1, 1)  # each resonator is driven at its two half-power frequencies
_SETTLING_TIME_CONSTANTS = 8


class LoopMargins(ThreeWireStep):
    title = say("Loop margins")
    measures = MEASURES
    requires = ("generator", "digitizer", "switchboard", "carriage")  # the carriage times the settling

    def __post_init__(self) -> None:
        self.captures = len(self.settings.senders) * len(TONES) * len(_SIDES)

    def in_words(self) -> str:
        what = say("With the loops open, each amplifier is driven at its two half-power frequencies.")
        return conditions(what, drive_v=self.settings.drive_v)

    def acquire(self, bench: Session) -> None:
        config = self.config
        drawing, drive_v = config.drawing, config.settings.drive_v
        most_v = drawing.levels.limit_v + drawing.levels.absent_limit_v
        signals = {"ground": most_v, "vehicle": most_v, "link": drive_v * abs(drawing.link.gain)}
        bench.switch({"drive_amplifiers": True})
        for sender in config.settings.senders:
            for tone, resonator in drawing.resonators(sender == "vehicle").items():
                bench.switch(sending(sender, tone, closed=False))
                for side in _SIDES:
                    frequency_hz = resonator.frequency_hz * (1 + side / (2 * resonator.q))
                    bench.play(Sine(frequency_hz, drive_v))
                    bench.dwell(_SETTLING_TIME_CONSTANTS / resonator.decay_per_s)
                    name = f"amplifiers/{sender}/{tone}/{side:+d}"
                    with bench.capture(name, listen_driven(config, signals, frequency_hz)) as recorder:
                        recorder.wait(DWELL_S)

    def evaluate(self, data: StepData) -> StepResult:
        line, accuracy = Transfers(self.config, data), data.accuracy
        ways = [Loops(line, sender) for sender in self.config.settings.senders]
        loops = [loop for way in ways for loop in way.loops()]

        def gains(kind: str) -> list[MeasuredValue]:
            return [loop.decibels(line) for loop in loops if loop.kind == kind]

        sounding = [loop for loop in loops if loop.kind != "idle"]
        results = {
            "resonator_error_max_hz": largest(result for way in ways for result in way.tuning()),
            "absent_loop_gain_min_db": smallest(gains("absent")),
            "information_loop_gain_min_db": smallest(gains("information")),
            "fault_loop_gain_min_db": smallest(gains("fault")),
            "loop_phase_error_max_deg": largest(loop.phase_error(line) for loop in sounding),
            "idle_loop_gain_max_db": largest(gains("idle")),
            "fault_dominance_min_db": smallest(
                lead.decibels(accuracy, where) for way in ways for where, lead in way.leads()
            ),
        }
        idle = sorted((loop for loop in loops if loop.kind == "idle"), key=lambda loop: -loop.gain.db)[:4]
        rows = Rows([say("Loop"), say("Must"), say("Gain (dB)"), say("Phase (°)")])
        for loop in sounding:
            rows.add(loop.where, say("oscillate"), f"{loop.gain.db:+.1f}", f"{loop.gain.degrees:+.0f}")
        for loop in idle:
            rows.add(loop.where, say("stay quiet"), f"{loop.gain.db:+.1f}", say("any"))
        note = say(
            "Each information loop is shown where it is weakest. Of the loops that must stay quiet, "
            "the four strongest are shown."
        )
        return StepResult(results, [rows.table(say("Loop gains at resonance"), note)])
