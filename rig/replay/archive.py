"""Replaying one run of an archive, in any process, and finding the verdicts that would change."""

from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

from threadpoolctl import threadpool_limits

from fixtures.files.datafile import InputError
from procedures.framework.plan import Plan, plan_from
from procedures.framework.replay import replay
from procedures.metrology.measurement import MeasurementSpec
from reports.errors import NotUsable, StoreError
from reports.record import Measurement
from reports.store import Store

VERDICTS = ("PASS", "FAIL", "INCONCLUSIVE")


@dataclass(frozen=True)
class ReplayResult:
    """A run's outcome in a replay. If there is none, `reason` says why."""

    outcome: str | None
    changes: tuple[tuple[Measurement | None, Measurement], ...] = ()  # results whose verdict is new
    reason: str = ""


@dataclass(frozen=True)
class _Limits:
    """A plan as plain data. A user's phases are reduced to their measurements, so that no worker loads them."""

    data: dict[str, Any]
    source: str
    required: list[str]
    given: list[tuple[str, MeasurementSpec]]

    @classmethod
    def of(cls, plan: Plan) -> Self:
        given = [(p.procedure, spec) for p in plan.steps if p.step.is_plain_phase for spec in p.step.measures]
        return cls({**plan.data, "phases": []}, plan.source, list(plan.required), given)


@dataclass(frozen=True)
class Replayer:
    """Replays a run, given its id. It can be sent to another process, and only reads the store."""

    folder: Path
    url: str | None = field(repr=False)
    limits: _Limits | None
    release: str

    @classmethod
    def of(cls, folder: Path, url: str | None, plan: Plan | None) -> Self:
        return cls(folder, url, _Limits.of(plan) if plan else None, version("looprig"))

    def __call__(self, run_id: str) -> ReplayResult:
        """Raises StoreError for a fault that would stop every run. Any other fault is given as the `reason`."""
        if version("looprig") != self.release:
            raise StoreError(
                f"A worker has looprig {version('looprig')}. Install {self.release} on them all."
            )
        if not self.folder.is_dir():
            raise StoreError(f"A worker can't see {self.folder}. Mount it at that path on them all.")
        try:
            with Store(self.folder, self.url, create=False) as store:
                return self._result(store, run_id)
        except StoreError:
            raise
        except (NotUsable, InputError) as error:
            return ReplayResult(None, reason=str(error))
        except Exception as error:
            return ReplayResult(None, reason=f"looprig itself failed ({type(error).__name__}: {error}).")

    def _result(self, store: Store, run_id: str) -> ReplayResult:
        limits = self.limits
        plan = (
            plan_from(limits.data, limits.source, only=limits.required, given=limits.given)
            if limits
            else None
        )
        # More BLAS threads could change a sum's last bit. Other runs share this process, so it is not undone.
        threadpool_limits(1)
        again = replay(store, run_id, plan)
        if again.outcome not in VERDICTS:
            return ReplayResult(None, reason=again.message)
        before = {each.name: each for each in store.record(run_id).measurements}
        pairs = ((before.get(each.name), each) for each in again.measurements)
        return ReplayResult(
            again.outcome, tuple((a, b) for a, b in pairs if a is None or a.verdict != b.verdict)
        )
