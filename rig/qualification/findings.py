"""All that one `qualify` found."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from rig.qualification.gauge import GaugeResult
from rig.qualification.matrix import Row
from rig.qualification.population import Tally, Trial, tally
from rig.qualification.repeatability import Repeatability
from rig.qualification.shortfalls import shortfalls
from rig.simulation.lab import Lab


@dataclass
class Findings:
    plan: str
    systems: Sequence[str]
    lab: Lab
    simulated: bool
    repeats: Sequence[str] = ()  # the outcomes of one unit's runs
    scatter: Sequence[Repeatability] = ()
    gauge: Sequence[GaugeResult] = ()
    matrix: Sequence[Row] = ()
    trials: Sequence[Trial] = ()

    @property
    def population(self) -> Tally | None:
        return tally(self.trials) if self.trials else None

    @property
    def by_system(self) -> dict[str, Tally]:
        drawn = {system: [each for each in self.trials if each.system == system] for system in self.systems}
        return {system: tally(trials) for system, trials in drawn.items() if trials}

    @property
    def reasons(self) -> list[str]:
        """Why the tester is not qualified. Empty if it is."""
        found = shortfalls(self.repeats, self.scatter, self.population, self.systems)
        if unsteady := [each.name for each in self.gauge if not each.capable]:
            found.append(f"Not capable in the gauge study: {', '.join(unsteady)}.")
        if missed := [f"{each.defect} ({each.outcome})" for each in self.matrix if each.outcome != "FAIL"]:
            found.append(f"Defects that did not fail: {', '.join(missed)}.")
        if not (self.repeats or self.gauge or self.matrix or self.trials):
            found.append("Nothing could be tried: the plan has no defect to build and no number to study.")
        return found

    def as_json(self) -> dict[str, Any]:
        def counts(total: Tally) -> dict[str, Any]:
            return vars(total) | {"coverage_pct": total.coverage_pct}

        population = self.population
        return {
            "plan": self.plan,
            "qualified": not self.reasons,
            "reasons": self.reasons,
            "simulated": self.simulated,
            "lab": self.lab,
            "repeatability": [asdict(each) for each in self.scatter],
            "gauge": [asdict(each) for each in self.gauge],
            "matrix": [asdict(each) for each in self.matrix],
            "population": population and counts(population),
            "systems": {system: counts(total) for system, total in self.by_system.items()},
        }
