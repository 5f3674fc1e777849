"""The DUT's own outputs on the passes that the earlier steps made with the carriage."""

from procedures.acquisition.session import Session
from procedures.framework.plotting import Rows
from procedures.framework.step import StepData, StepResult
from procedures.systems.speed import dut_outputs
from procedures.systems.speed.decoding import by_setup
from procedures.systems.speed.steps import SpeedStep
from reports.phrases import say


class OwnOutputs(SpeedStep):
    title = say("The unit's own outputs")
    captures = 0

    def __post_init__(self) -> None:
        self.measures, self.requires = dut_outputs.CARRIAGE.wired(self.config), ()

    def in_words(self) -> str:
        return say("This is judged on the passes already made.")

    def acquire(self, bench: Session) -> None:
        """The clocked lines are already in the earlier steps' captures."""

    def evaluate(self, data: StepData) -> StepResult:
        everything, rows = [], Rows([say("Arrangement"), say("Passes"), *dut_outputs.COLUMNS])
        for label, group in by_setup(self.passes.named(data, "moved")).items():
            if not self.config.receives(group[0].setup):
                rows.add(label, say("not judged"), *["–"] * len(dut_outputs.COLUMNS))
                continue
            evaluated = dut_outputs.evaluate_passes(self.config, group, dut_outputs.CARRIAGE, data.accuracy)
            everything += evaluated
            values = dut_outputs.overall(evaluated)
            rows.add(
                label,
                len(group),
                *dut_outputs.cells(values, dut_outputs.CARRIAGE),
                flagged=data.flags(values),
            )
        table = rows.table(
            say("The unit's outputs against the reference decoder: moved passes"),
            say(
                "The reading is the distance over the time for which the unit's gate was open. "
                "An arrangement is not judged if the fixture cannot set the receiver to it."
            ),
        )
        return StepResult(dut_outputs.overall(everything), [table])
