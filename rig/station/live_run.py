"""One run as screens follow it, and as its prompts reach whoever is there."""

import secrets
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

from fixtures.files.fixture import Fixture
from instruments.errors import Cancelled
from procedures.acquisition.events import RunObserver, StepInfo, Trace
from reports.phrases import say
from reports.record import Measurement, Record
from rig.station import views
from rig.station.errors import Refused
from rig.station.feed import Feed
from rig.station.progress import Progress
from rig.station.traces import Traces

PARTS = ("stages", "progress", "track", "carriage", "relays", "trace", "tones", "doubts", "prompt")


class LiveRun(RunObserver):
    """The run's watcher and its operator. `earlier_s` is what each stage took the last time."""

    live = True

    def __init__(self, run_id: str, feed: Feed, earlier_s: Sequence[float] | None) -> None:
        self.run_id, self._feed, self._earlier_s = run_id, feed, earlier_s
        self.abort = threading.Event()
        self.settled = threading.Event()  # the run is in the store, or never will be
        self.on_end: Callable[[Record], None] = lambda _: None
        self.refusal: Exception | None = None
        self.timing = Progress((), None)
        self._traces = Traces(feed)
        self._answered = threading.Condition()
        self._prompt: dict[str, Any] | None = None
        self._answer: str | None = None
        self.answered_by = ""  # the last prompt

    def started(self, record: Record, stages: Sequence[StepInfo]) -> None:
        known = self._earlier_s is not None and len(self._earlier_s) == len(stages)
        self.timing = Progress(stages, self._earlier_s if known else None)
        self._feed.publish(stages=[asdict(stage) for stage in stages])
        if record.is_simulated:
            self._feed.publish(emulated=True)
        self.settled.set()

    def progress(self, stage: int, steps_done: int) -> None:
        self._feed.publish(progress=self.timing.reached(stage, steps_done))

    def unsafe(self, warning: str | None) -> None:
        self._feed.publish(unsafe=warning)

    def ended(self, record: Record) -> None:
        self.on_end(record)

    def mounted(self, fixture: Fixture) -> None:
        self._feed.publish(track=views.track(fixture), trace=None, tones=None)

    def carriage(self, position_m: float, gap_m: float) -> None:
        self._feed.publish(
            carriage={"position_mm": round(position_m * 1e3, 1), "gap_mm": round(gap_m * 1e3, 1)}
        )

    def relays(self, energised: Mapping[str, bool]) -> None:
        self._feed.publish(relays=[name for name, on in energised.items() if on])
        if not energised:  # the bench is at rest, with its outputs off
            self._feed.publish(tones=None)

    def trace(self, trace: Trace) -> None:
        self._traces.add(trace)

    def measured(self, measurement: Measurement) -> None:
        if measurement.verdict in ("FAIL", "INCONCLUSIVE"):
            with self._answered:
                self._feed.publish(doubts=[*(self._feed.get("doubts") or ()), measurement.title])

    def ask(self, question: str, choices: Sequence[str]) -> str:
        began = time.monotonic()
        with self._answered:
            self._prompt = {"prompt_id": secrets.token_hex(8), "question": question, "choices": list(choices)}
            self._answer = None
            self._feed.publish(prompt=self._prompt)
            self._answered.wait_for(lambda: self._prompt is None or self.abort.is_set())
            self._close_prompt()
        self.timing.waited(time.monotonic() - began)
        if self.abort.is_set() or self._answer is None:
            raise Cancelled
        return self._answer

    def answer(self, prompt_id: str, answer: str, by: str) -> None:
        """Only the first answer to a prompt counts."""
        with self._answered:
            if self._prompt is None or self._prompt["prompt_id"] != prompt_id:
                raise Refused(
                    say("That question has already been answered, so this answer was not used."), 409
                )
            if (choices := self._prompt["choices"]) and answer not in choices:
                raise Refused(say("Answer with one of: {choices}.", choices=", ".join(choices)))
            self._answer, self.answered_by = answer, by
            self._close_prompt()

    def withdraw(self) -> None:
        with self._answered:
            self._close_prompt()

    def stop(self) -> None:
        with self._answered:
            self.abort.set()
            self._close_prompt()

    def _close_prompt(self) -> None:
        self._prompt = None
        self._feed.publish(prompt=None)
        self._answered.notify_all()
