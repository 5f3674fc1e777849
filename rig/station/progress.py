"""How far a run has got, and how long it has left."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, FiniteFloat

from procedures.acquisition.events import StepInfo
from procedures.framework import self_test
from reports.record import OPERATOR_CHECKS

FILE = "station-timing.json"


class _Times(BaseModel):
    format: Literal[1] = 1
    stages_s: dict[str, list[FiniteFloat]] = {}


class StageTimes:
    """What each plan's stages took at its last pass. The file only feeds an estimate, so it may be lost."""

    def __init__(self, data: Path) -> None:
        self._path, self._times = data / FILE, _Times()
        with suppress(OSError, ValueError):
            self._times = _Times.model_validate_json(self._path.read_bytes())

    def get(self, key: str) -> list[float] | None:
        return self._times.stages_s.get(key)

    def learn(self, key: str, spent_s: list[float]) -> None:
        self._times.stages_s[key] = spent_s
        with suppress(OSError):
            self._path.write_text(self._times.model_dump_json(), encoding="utf-8")


class Progress:
    """`earlier_s` is what each stage took the last time. Without it, steps to come are taken to be like those done.

    Time spent waiting for the operator is in neither.
    """

    def __init__(
        self,
        stages: Sequence[StepInfo],
        earlier_s: Sequence[float] | None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._stages, self._earlier_s, self._clock = stages, earlier_s, clock
        self.spent_s = [0.0] * len(stages)
        self._since = clock()

    def waited(self, seconds: float) -> None:
        self._since += seconds

    def reached(self, stage: int, steps_done: int) -> dict[str, Any]:
        now = self._clock()
        self.spent_s[stage] += now - self._since
        self._since = now
        steps = [each.steps for each in self._stages]
        done = [*steps[:stage], steps_done, *[0] * (len(steps) - stage - 1)]
        left_s = None
        if self._earlier_s is not None:
            shares = [
                1 - d / n if n else float(i > stage) for i, (d, n) in enumerate(zip(done, steps, strict=True))
            ]
            left_s = sum(share * seconds for share, seconds in zip(shares, self._earlier_s, strict=True))
        else:
            untypical = (OPERATOR_CHECKS, self_test.NAME)
            typical = [i for i, each in enumerate(self._stages) if each.procedure not in untypical]
            if (count := sum(done[i] for i in typical)) >= 2:
                step_s = sum(self.spent_s[i] for i in typical) / count
                own_step_s = self.spent_s[stage] / steps_done if steps_done else step_s
                left_s = own_step_s * (steps[stage] - steps_done) + step_s * sum(steps[stage + 1 :])
        return {
            "stage": stage,
            "steps_done": steps_done,
            "fraction": round(sum(done) / max(1, sum(steps)), 4),
            "left_s": None if left_s is None else round(left_s, 1),
            "rough": self._earlier_s is None,
        }
