"""A run in a terminal: progress bars and prompts on standard error, results on standard output."""

import os
import sys
import threading
from collections.abc import Sequence
from concurrent.futures import Future
from itertools import groupby
from pathlib import Path
from typing import Any, Self

from rich import progress
from rich.console import Console
from rich.table import Table
from rich.text import Text

from instruments.errors import Cancelled, RigError
from procedures.acquisition.events import RunObserver, StepInfo
from procedures.framework.background import in_background
from reports import omissions
from reports.control.plans import Resolved, plan_changed
from reports.glyphs import one_line
from reports.record import Record
from reports.rounding import sentence, shown
from rig.cli.options import print_json

_STYLES = {"PASS": "green", "FAIL": "red", "INCONCLUSIVE": "yellow", "ERROR": "magenta", "ABORTED": "magenta"}


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Go on without output. rich would exit with status 1, which means that the DUT failed."""
        self.quiet = True
        os.dup2(os.open(os.devnull, os.O_WRONLY), self.file.fileno())


def console(*, stderr: bool = False) -> Console:
    """A console that never reads users' text as markup, and does not squeeze a pipe into 80 columns."""
    piped = not (sys.stderr if stderr else sys.stdout).isatty()
    return _Console(stderr=stderr, markup=False, emoji=False, highlight=False, width=150 if piped else None)


class Progress(RunObserver):
    """A bar for each procedure, or a line for each step where there is no terminal. Also the operator."""

    def __init__(self, abort: threading.Event) -> None:
        self._abort = abort
        self._console = console(stderr=True)
        self._bars = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(bar_width=24),
            progress.TaskProgressColumn(),
            progress.TimeRemainingColumn(elapsed_when_finished=True),
            progress.TextColumn("{task.fields[stage]}", markup=False),
            console=self._console,
            redirect_stdout=True,
            disable=not self._console.is_terminal,
        )
        self._stages: Sequence[StepInfo] = ()
        self._announced = -1
        self._withdrawn = threading.Event()
        self._typed: Future[bytes] | None = (
            None  # a read of the keyboard, which outlives a withdrawn question
        )
        self._tasks: dict[str, progress.TaskID] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._console.is_terminal:
            self._bars.stop()

    def started(self, record: Record, stages: Sequence[StepInfo]) -> None:
        self._stages = stages
        bench = "an emulated bench" if record.simulated else record.site.station
        self._console.print(
            one_line(f"Run {record.run_id}: {record.job.serial}, plan {record.plan_name}, on {bench}")
        )
        for name in dict.fromkeys(stage.procedure for stage in stages):
            group = [stage for stage in stages if stage.procedure == name]
            self._tasks[name] = self._bars.add_task(
                name, start=False, total=sum(s.steps for s in group), stage=""
            )
        self._bars.start()

    def progress(self, stage: int, steps_done: int) -> None:
        now = self._stages[stage]
        if stage != self._announced and not self._console.is_terminal:
            self._announced = stage
            self._console.print(one_line(f"[{stage + 1}/{len(self._stages)}] {now.procedure}: {now.title}"))
        before = sum(earlier.steps for earlier in self._stages[:stage] if earlier.procedure == now.procedure)
        task = self._tasks[now.procedure]
        self._bars.start_task(task)
        self._bars.update(
            task, completed=before + steps_done, stage=now.title if steps_done < now.steps else ""
        )

    def ask(self, question: str, choices: Sequence[str]) -> str:
        self._show_bars(False)
        self.__exit__()
        self._withdrawn.clear()
        if self._typed is not None and self._typed.done():  # a late answer to a withdrawn question
            self._typed = None
        _drop_type_ahead()
        while True:
            offered = f"[{'/'.join(choices)}] " if choices else ""
            self._console.print(f"{question} {offered}", end="", soft_wrap=True)
            answer = self._read_line(question)
            matching = [choice for choice in choices if choice.lower().startswith(answer.lower())]
            if not choices or len(matching) == 1:
                self._show_bars(True)
                self._bars.start()
                return matching[0] if choices else answer

    def withdraw(self) -> None:
        self._withdrawn.set()

    def _show_bars(self, visible: bool) -> None:
        """Hide the bars around a question. On resuming, they erase as many lines as they last filled."""
        for task in self._tasks.values():
            self._bars.update(task, visible=visible)

    def _read_line(self, question: str) -> str:
        typed = self._typed = self._typed or in_background("keyboard", _typed_line)
        while not typed.done() and not self._abort.wait(0.05):
            if self._withdrawn.is_set():
                self._console.print("(too late)")
                raise Cancelled
        self._typed = None
        if not self._abort.is_set() and (line := typed.result()):
            return line.decode(sys.stdin.encoding, errors="replace").strip()
        self._console.print()
        if self._abort.wait(0.3):  # on Windows, Ctrl-C ends the read before its handler has run
            raise Cancelled
        raise RigError(f"Nobody answered: {question} Run this plan in a terminal or at the station.")


def _typed_line() -> bytes:
    """Read a line of standard input. It is empty at the end of the input, or if there is no input, as under nohup."""
    if sys.stdin is None:
        return b""
    try:
        # Unbuffered, so that a reader left waiting after an abort holds no lock when Python exits.
        with open(0, "rb", buffering=0, closefd=False) as keyboard:
            return keyboard.readline()
    except OSError:
        return b""


def _drop_type_ahead() -> None:
    """Discard waiting input, so that a key or a scanned label from before a question cannot answer it."""
    if not os.isatty(0):
        return
    if sys.platform == "win32":
        import msvcrt

        while msvcrt.kbhit():
            msvcrt.getwch()
    else:
        import termios

        termios.tcflush(0, termios.TCIFLUSH)


def summary(record: Record, certificate: Path | None) -> dict[str, Any]:
    """The JSON document of `run` and `replay`."""
    fields = {
        "name",
        "title",
        "expected",
        "value",
        "unit",
        "low",
        "high",
        "uncertainty",
        "coverage_factor",
        "verdict",
        "procedure",
        "where",
    }
    return {
        "run_id": record.run_id,
        "serial": record.job.serial,
        "plan": record.plan_name,
        "outcome": record.outcome,
        "simulated": record.is_simulated,
        "certificate": str(certificate) if certificate else None,
        "message": record.message,
        "measurements": [each.model_dump(include=fields) for each in record.measurements],
        "diagnoses": [each.model_dump() for each in record.diagnoses],
        "not_tested": omissions.names(record),
        "omissions": [each.model_dump() for each in omissions.left_out(record)],
        "plan_digest": Resolved.of(record).digest,
        "plan_changed": bool(plan_changed(record)),
        "carried": record.retest.carried if record.retest else {},
        **_survey_keys(record),
    }


def _survey_keys(record: Record) -> dict[str, Any]:
    if record.recording is None:
        return {}
    from procedures.offline.survey.report import stored_crossings

    return {"recording_sha256": record.recording.sha256, **stored_crossings(record)}


def show(record: Record, certificate: Path | None, *, as_json: bool, trouble: str = "") -> None:
    message = f"{record.message}\n{trouble}".strip()
    if as_json:
        print_json(summary(record, certificate) | {"message": message})
    else:
        _print_results(record, certificate)
    for line in message.splitlines():
        console(stderr=True).print(one_line(line), soft_wrap=True)


def _print_results(record: Record, certificate: Path | None) -> None:
    out = console()
    table = Table("Measurement", box=None, pad_edge=False)
    for heading in ("Value", "± (95 %)", "Limits"):
        table.add_column(heading, justify="right", overflow="fold")
    table.add_column("Unit", no_wrap=True)
    table.add_column("Verdict", no_wrap=True)
    table.columns[0].overflow = "fold"
    measured = [each for each in record.measurements if each.verdict != "NOT_MEASURED"]
    for procedure, group in groupby(measured, lambda each: each.procedure):
        table.add_row(Text(procedure, "bold"))
        for each in group:
            figures = shown(each)
            verdict = Text(each.verdict, _STYLES[each.verdict])
            table.add_row(
                one_line(
                    f"{'*' if record.retest and each.name in record.retest.carried else ' '} {each.title}"
                ),
                one_line(figures.value or "none"),
                figures.uncertainty,
                one_line(figures.limits),
                one_line(each.unit),
                verdict,
            )
    if measured:
        out.print(table, "", sep="\n")
    for each in measured:
        if each.verdict != "PASS":
            line = one_line(
                f"{each.title} [{each.name}]: {sentence(each)}{f' ({each.where})' if each.where else ''}"
            )
            out.print(Text(f"{each.verdict}: ", _STYLES[each.verdict]) + line, soft_wrap=True)
    for diagnosis in record.diagnoses:
        out.print(Text("DIAGNOSIS: ", "yellow") + one_line(diagnosis.description), soft_wrap=True)
    if missing := len(record.measurements) - len(measured):
        out.print(f"{missing} of {len(record.measurements)} results were not measured.")
    left_out = omissions.left_out(record)
    for line in omissions.sentences(left_out):
        out.print(Text("NOT TESTED: ", "yellow") + one_line(line), soft_wrap=True)
    if warning := plan_changed(record):
        out.print(Text(one_line(warning), "red"), soft_wrap=True)
    if (retest := record.retest) and retest.carried:
        runs = ", ".join(dict.fromkeys(retest.carried.values()))
        out.print(
            f"PARTIAL RETEST: {len(retest.carried)} results, marked *, are from run {runs}.", soft_wrap=True
        )
    outcome = record.outcome or "ERROR"
    notes = [
        record.job.serial,
        f"plan {record.plan_name}",
        f"{'replay of ' * bool(record.replay_of)}run {record.run_id}",
    ]
    notes += ["with parts NOT TESTED"] * bool(left_out)
    notes += ["SIMULATED: no real unit was tested"] * record.is_simulated
    out.print(
        Text(f" {outcome} ", f"bold reverse {_STYLES[outcome]}"), one_line(", ".join(notes)), soft_wrap=True
    )
    if certificate:
        out.print(
            f"{'Certificate' if outcome == 'PASS' and not record.recording else 'Report'}: {certificate}",
            soft_wrap=True,
        )
