"""The way to NI-DAQmx, on this computer or through NI's gRPC Device Server, with a deadline on each call."""

import re
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

import nidaqmx
from nidaqmx.system import Device, System

from instruments.drivers.ni.channel import DeadlineChannel
from instruments.drivers.ni.errors import INVALID_TASK, DaqFailure, DaqSilent, no_answer, translate
from instruments.errors import RigError
from instruments.phrases import say
from instruments.roles import Identity

T = TypeVar("T")
_AFTER_SILENCE_S = (
    0.5  # the deadline after a missed one, so that tidying up does not wait in full at each step
)


class DaqLink:
    """Reaches the NI driver on this computer (`server` None) or the gRPC server at "host:port".

    `on_timeout` is told of each missed deadline, before the caller is.
    """

    def __init__(
        self,
        server: str | None,
        timeout_s: float = 5.0,
        on_timeout: Callable[[RigError], None] = lambda _: None,
    ) -> None:
        if server is not None:
            address = re.fullmatch(r"(?:[\w.-]+|\[[0-9A-Fa-f:]+\]):([0-9]{1,5})", server)
            if not address or not 0 < int(address[1]) < 65536:
                raise RigError(
                    say(
                        "DAQ server {server} is not host:port. NI's server uses port 31763.",
                        server=repr(server),
                    )
                )
        self.server = server
        self.timeout_s = timeout_s
        self._channel = None if server is None else DeadlineChannel(server)
        self._on_timeout = on_timeout
        self._closed = self._silent = False

    def call(self, doing: str, work: Callable[[], T], extra_s: float = 0.0) -> T:
        """Run nidaqmx calls under the deadline. `doing` names the instrument and the step in any error."""
        if self._closed:
            raise DaqFailure(say("{doing}: the link is closed. Open the bench again.", doing=doing))
        seconds = (min(self.timeout_s, _AFTER_SILENCE_S) if self._silent else self.timeout_s) + extra_s
        self._silent = False
        try:
            return self._call(doing, work, seconds)
        except DaqSilent as silence:
            self._silent = True
            self._on_timeout(silence)
            raise

    def _call(self, doing: str, work: Callable[[], T], seconds: float) -> T:
        try:
            if self._channel is None:
                return _within(seconds, work, doing)
            self._channel.deadline.seconds = seconds
            return work()
        except nidaqmx.errors.Error as error:
            raise translate(error, doing, self.server, seconds) from error

    def device(self, name: str) -> Any:
        """The nidaqmx device of this name. Use it within `call`."""
        return Device(name, grpc_options=self._options(""))

    def identify(self, name: str) -> Identity:
        def ask() -> Identity:
            device = self.device(name)
            model, serial, simulated = device.product_type, device.serial_num, device.is_simulated
            version = ".".join(map(str, System(self._options("")).driver_version))
            return Identity(
                "National Instruments",
                model,
                f"{serial:08X}",
                f"NI-DAQmx {version}",
                simulated,
            )

        return self.call(say("NI card {name}, connecting", name=name), ask)

    def new_task(self, device: str, job: str) -> Any:
        """An empty nidaqmx task, in place of any that a killed process left on the server. Use within `call`.

        The name is the same in every run, which is how a leftover is found without resetting the card.
        """
        if self._channel is None:
            return nidaqmx.Task()
        name = f"looprig-{device.lower()}-{job}"
        task = nidaqmx.Task(name, grpc_options=self._options(name))
        if task.number_of_channels:
            task.close()
            task = nidaqmx.Task(name, grpc_options=self._options(name))
        return task

    def clear(self, doing: str, tasks: Iterable[Any]) -> None:
        """Close these tasks, then raise the first failure. A silent driver is asked only once."""
        failures = []
        for task in tasks:
            try:
                self.call(doing, task.close)
            except DaqFailure as failure:
                if failure.code is None:
                    raise
                if failure.code != INVALID_TASK:
                    failures.append(failure)
        if failures:
            raise failures[0]

    def close(self) -> None:
        """Drop the connection. Close the drivers that use it first."""
        self._closed = True
        if self._channel is not None:
            self._channel.close()

    def _options(self, session: str) -> Any:
        return None if self._channel is None else nidaqmx.GrpcSessionOptions(self._channel, session)


def _within(seconds: float, work: Callable[[], T], doing: str) -> T:
    """A call into NI's library cannot be interrupted, so it gets a thread that can be left behind."""
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name="nidaqmx call", daemon=True).start()
    if not wait([outcome], seconds).done:
        raise no_answer(doing, None, seconds)
    return outcome.result()
