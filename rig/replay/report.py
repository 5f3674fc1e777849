"""What a replay of many runs found, as text and as JSON. Every run is in exactly one of four groups."""

from dataclasses import dataclass, field
from typing import Any

from reports.glyphs import one_line
from reports.record import Measurement
from reports.rounding import sentence
from reports.store import RunSummary
from rig.replay.archive import ReplayResult
from rig.status import STATUS


@dataclass
class Report:
    matched: int
    changed: list[tuple[RunSummary, ReplayResult]] = field(default_factory=list)
    not_judged: list[tuple[RunSummary, str]] = field(default_factory=list)
    unchanged: int = 0
    without_verdict: int = 0  # ended as ERROR or ABORTED, which no limits can change
    retested: set[str] = field(default_factory=set)  # changed runs whose unit has a later verdict
    message: str = ""  # why the replay stopped early

    def add(self, run: RunSummary, result: ReplayResult) -> None:
        if result.outcome is None:
            self.not_judged.append((run, result.reason))
        elif result.outcome == run.outcome:
            self.unchanged += 1
        else:
            self.changed.append((run, result))

    @property
    def status(self) -> int:
        if self.message:
            return STATUS["ERROR"]
        return STATUS["INCONCLUSIVE" if self.not_judged else "FAIL" if self.changed else "PASS"]

    def as_json(self) -> dict[str, Any]:
        changed = [
            {
                **_run(run),
                "now": result.outcome,
                "retested": run.run_id in self.retested,
                "measurements": [
                    {"name": new.name, "unit": new.unit, "was": old and _result(old), "now": _result(new)}
                    for old, new in result.changes
                ],
            }
            for run, result in self.changed
        ]
        return {
            "matched": self.matched,
            "unchanged": self.unchanged,
            "without_verdict": self.without_verdict,
            "changed": changed,
            "not_judged": [{**_run(run), "reason": reason} for run, reason in self.not_judged],
            "message": self.message,
        }

    def as_text(self) -> str:
        lines = []
        for run, result in self.changed:
            notes = ", retested since" * (run.run_id in self.retested)
            lines.append(f"{run.serial}: {run.outcome} -> {result.outcome} ({_named(run)}{notes})")
            lines += [
                f"  {new.name}: {old.verdict if old else 'new'} -> {new.verdict}, {sentence(new)}"
                for old, new in result.changes
            ]
        for run, reason in self.not_judged:
            lines.append(f"{run.serial}: NOT JUDGED, was {run.outcome} ({_named(run)})")
            lines += [f"  {line}" for line in reason.splitlines()]
        lines.append(
            f"Runs: {self.matched}. Would change: {len(self.changed)}. Unchanged: {self.unchanged}. "
            f"Not judged: {len(self.not_judged)}. Ended without a verdict: {self.without_verdict}."
        )
        return "\n".join(map(one_line, lines))


def _named(run: RunSummary) -> str:
    return f"run {run.run_id}, {run.station}{', SIMULATED' * run.simulated}"


def _run(run: RunSummary) -> dict[str, Any]:
    names = ("run_id", "serial", "station", "plan", "simulated")
    return {name: getattr(run, name) for name in names} | {"was": run.outcome}


def _result(measurement: Measurement) -> dict[str, Any]:
    return measurement.model_dump(include={"value", "uncertainty", "low", "high", "verdict"})
