"""`looprig.run`: test one DUT from a script or a notebook."""

import argparse
import os
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import wait
from contextlib import ExitStack
from pathlib import Path

from fixtures.files.datafile import InputError
from instruments.errors import Cancelled, RigError
from procedures.framework.background import in_background
from procedures.framework.plan import Plan
from reports.languages import LANGUAGES
from reports.record import Job
from rig.api.results import AnyPath, Run, as_input_error, data_folder, load_plan
from rig.cli.commands.run import bench_from
from rig.cli.options import text
from rig.signals import stop_on_signals

Ask = Callable[[str, Sequence[str]], str]
_POLL_S = 0.05


class _CallersOperator:
    """Puts the run's questions to the caller's function, which an abort does not wait for."""

    def __init__(self, ask: Ask, abort: threading.Event) -> None:
        self._ask, self._abort, self._withdrawn = ask, abort, threading.Event()

    def ask(self, question: str, choices: Sequence[str]) -> str:
        self._withdrawn.clear()
        asking = in_background("ask", lambda: self._ask(question, choices))
        while not wait([asking], _POLL_S).done:
            if self._abort.is_set() or self._withdrawn.is_set():
                raise Cancelled
        if error := asking.exception():
            raise RigError(f"`ask` raised {error!r} at the question: {question}")
        answer = asking.result()
        if not isinstance(answer, str) or (choices and answer not in choices):
            wanted = f"one of {', '.join(choices)}" if choices else "text"
            raise RigError(f"`ask` must return {wanted}, and gave {answer!r:.60} to the question: {question}")
        return answer

    def withdraw(self) -> None:
        self._withdrawn.set()


def _names(given: str | Iterable[str], field: str) -> list[str]:
    if isinstance(given, dict):  # its sizes would be dropped unseen
        raise InputError(f'{field}: give a list of names, each as "NAME" or "NAME=SIZE".')
    return [given] if isinstance(given, str) else list(given)


def _job(reference_unit: bool, **texts: str) -> Job:
    for name, value in texts.items():
        if not isinstance(value, str):
            raise InputError(f"{name}: {value!r:.60} is not text. Put it in quotes.")
        try:
            texts[name] = text(value)
        except argparse.ArgumentTypeError as error:
            raise InputError(f"{name}: {error}.") from None
    if texts.get("language", "en") not in LANGUAGES:
        raise InputError(f"language: {texts['language']!r:.60} is not one of {', '.join(LANGUAGES)}.")
    return Job(reference_unit=reference_unit, **texts)


def run(
    plan: AnyPath | Plan,
    serial: str,
    *,
    bench: AnyPath | None = None,
    data: AnyPath | None = None,
    operator: str = "",
    customer: str = "",
    order: str = "",
    part: str = "",
    lot: str = "",
    conditions: str = "",
    language: str = "en",
    reference_unit: bool = False,
    keep_raw: bool = False,
    certify: bool = True,
    seed: int | None = None,
    defects: str | Iterable[str] = (),
    rig_faults: str | Iterable[str] = (),
    lab: str | Iterable[str] = (),
    ask: Ask | None = None,
    progress: bool = False,
    abort: threading.Event | None = None,
) -> Run:
    """Test one DUT and store the run, as `looprig run` does. Without a `bench` file, the bench is emulated.

    A bad DUT or a bad rig is an outcome, not an exception. InputError means that nothing was energised.

    `ask(question, choices)` answers for the operator, with one of the choices or, if there are none, any text.
    `progress` shows progress on standard error, and asks at the terminal if there is no `ask`.
    Setting `abort`, from any thread, ends the run as ABORTED. So does Ctrl-C, which then raises
    KeyboardInterrupt once the bench is safe and the run is stored, unless `abort` was given.
    """
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    from threadpoolctl import threadpool_limits

    from reports.store import Store
    from rig.cli.terminal import Progress
    from rig.run import runner
    from rig.run.recovery import safe_despite_store

    loaded, folder = load_plan(plan), data_folder(data)
    job = _job(
        reference_unit,
        serial=serial,
        operator=operator,
        customer=customer,
        order=order,
        part=part,
        lot=lot,
        conditions=conditions,
        language=language,
    )
    loaded.check_serial(job.serial)
    if seed is not None and (type(seed) is not int or seed < 0):
        raise InputError(f"seed: {seed!r:.60} is not a whole number from 0 up.")
    options = argparse.Namespace(
        bench=None if bench is None else Path(bench),
        seed=seed,
        defect=_names(defects, "defects"),
        rig_fault=_names(rig_faults, "rig_faults"),
        lab=_names(lab, "lab"),
    )
    request = runner.Request(loaded, job, bench_from(options, loaded), keep_raw or None, certify)
    # More BLAS threads would only spin, and could change a sum's last bit between a run and its replay.
    with as_input_error(), stop_on_signals(abort) as stop, threadpool_limits(1), ExitStack() as stack:
        with safe_despite_store(folder):
            store = stack.enter_context(Store(folder))
        shown = stack.enter_context(Progress(stop)) if progress else None
        result = runner.run(request, store, shown, _CallersOperator(ask, stop) if ask else shown, stop)
    if abort is None and stop.is_set():
        raise KeyboardInterrupt
    return Run(result.record, folder, _certificate_error=result.error)
