"""Grbl 1.1's line protocol: commands, status reports, alarms, and coming to rest from any state."""

import contextlib
import re
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass

from instruments.drivers.visa.link import LinkLost, LinkSilent, VisaLink
from instruments.errors import Cancelled, RigError
from instruments.phrases import say

_BOOT_S = 2.5  # opening the port restarts an Arduino
_ASK_AGAIN_S = 0.5
_BRAKING_POLL_S = 0.05
_BRAKING_MAX_S = 10.0
_AT_REST = {"Idle", "Alarm", "Hold:0", "Door:0", "Door:1", "Check", "Sleep"}
_MACHINE_POSITION = re.compile(r"\|MPos:(-?\d+\.\d+),-?\d+\.\d+,(-?\d+\.\d+)")
_LIMIT_PINS = re.compile(r"\|Pn:[A-W]*([XYZ]+)")
_ALARMS = {
    "1": say("a limit switch was hit. Clear the track, and check the switches and their wiring"),
    "2": say("a move would have left the travel. Check $130 and $132"),
    "3": say("it was reset while moving. Check its power and its cable"),
    "6": say("it was reset while homing. Check its power and its cable"),
    "7": say("the safety door opened while it was homing. Close the door"),
    "8": say(
        "a switch was still pressed after the pull-off. Cut the motors' power and move the carriage clear "
        "by hand. If it had overrun the home switch, lower $25"
    ),
    "9": say("homing found no switch. Check the switches, the motors' power, $130 and $132"),
}
_ERRORS = {
    "3": say("its build lacks that command; `$HY` needs HOMING_SINGLE_AXIS_COMMANDS"),
    "8": say("it is not idle"),
    "9": say("it is locked by an alarm"),
}


@dataclass(frozen=True)
class Status:
    state: str
    machine_m: tuple[float, float] | None  # X and Z, if $10 has them reported
    pressed: str  # the axes whose limit pins are active, such as "XZ"


class GrblSession:
    """One line at a time. After anything unexpected, the next command first resets the controller."""

    def __init__(self, link: VisaLink, cancel: threading.Event | None) -> None:
        self._link = link
        self._cancel = cancel
        self.interrupt = threading.Event()  # cancels the wait of whichever thread is using the session
        self.in_step = False  # no reply is outstanding
        self.homed = False
        self._deaf = False  # homing, or stopped by a limit: only a reset is acted on
        self.version = ""

    def command(self, line: str, busy_s: float = 0.0) -> list[str]:
        """Send a line and return what precedes its `ok`, which motion may delay by `busy_s`."""
        if busy_s and self._cancelled():
            raise Cancelled(say("The run was aborted."))
        with self._exchange(line):
            self._deaf = line.startswith("$H")
            self._link.write(line.encode("ascii") + b"\n")
            lines: list[str] = []
            for reply in self._replies(busy_s + self._link.timeout_s, cancellable=busy_s > 0):
                self._raise_if_stopped(reply, line)
                if reply == "ok":
                    self._deaf = False
                    return lines
                if reply.startswith("error:"):
                    self.homed = self._deaf = False
                    why = _ERRORS.get(reply[6:], say("see Grbl's list of error codes"))
                    raise self.failure(
                        say(
                            "answered {line} with {reply} ({why}). Check it; then run again.",
                            line=repr(line),
                            reply=reply,
                            why=why,
                        )
                    )
                lines.append(reply)
            raise LinkSilent(say("gave no reply within {busy_s:.3g} s", busy_s=busy_s + self._link.timeout_s))

    def status(self) -> Status:
        with self._exchange("?"):
            self._link.write(b"?")
            for reply in self._replies(self._link.timeout_s):
                self._raise_if_stopped(reply, "?")
                if reply.startswith("<"):
                    return _status(reply)
            raise LinkSilent(say("gave no reply within {timeout_s:.3g} s", timeout_s=self._link.timeout_s))

    def halt(self) -> Status:
        """Brake, then reset, which empties the queue. Resetting at rest keeps the position."""
        with self._exchange(say("feed hold and reset")):
            patience_s = boot_s = self._link.timeout_s
            if not self._link.connected:
                self.homed = self._deaf = False
                self._link.connect()
                patience_s, boot_s = min(patience_s, _ASK_AGAIN_S), boot_s + _BOOT_S
            if not self._deaf:
                self._brake(patience_s)
            status = self._reset(boot_s)
            self._deaf = False
            self.homed &= status.state == "Idle"
            if status.state not in _AT_REST:
                raise self.failure(
                    say("reports {state} after a reset. Press the emergency stop.", state=status.state)
                )
            return status

    def failure(self, what: str) -> RigError:
        return RigError(say("The carriage at {address} {what}", address=self._link.address, what=what))

    def drop(self) -> None:
        self._link.drop()

    @contextlib.contextmanager
    def _exchange(self, shown: str) -> Iterator[None]:
        self.in_step = False
        try:
            yield
        except LinkLost as error:
            self.homed = False
            with contextlib.suppress(LinkLost):
                self._link.write(b"!")
            self._link.drop()
            raise self.failure(
                say(
                    "{error} at {shown}. If it is moving, press the emergency stop. Check its power, "
                    "cable and address, and that no other program holds it; then run again.",
                    error=error,
                    shown=repr(shown),
                )
            ) from error
        self.in_step = True

    def _cancelled(self) -> bool:
        return self.interrupt.is_set() or (self._cancel is not None and self._cancel.is_set())

    def _replies(self, seconds: float, cancellable: bool = False) -> Iterator[str]:
        deadline = time.monotonic() + seconds
        while True:
            late = time.monotonic() >= deadline
            if cancellable and self._cancelled():
                self._link.write(b"\x18" if self._deaf else b"!")
                raise Cancelled(say("The run was aborted while the carriage was moving."))
            if reply := self._link.poll_line():
                yield reply
            if late:
                return

    def _raise_if_stopped(self, reply: str, line: str) -> None:
        if reply.startswith("ALARM:"):
            self.homed, self._deaf = False, True
            why = _ALARMS.get(reply[6:], say("see Grbl's list of alarm codes"))
            raise self.failure(
                say(
                    "answered {line} with {reply}: {why}; then run again.",
                    line=repr(line),
                    reply=reply,
                    why=why,
                )
            )
        if reply.startswith("Grbl "):
            self.homed = self._deaf = False
            raise self.failure(
                say(
                    "restarted during {line}. Check its power and its cable; then run again.", line=repr(line)
                )
            )

    def _brake(self, patience_s: float) -> None:
        """Return when it is at rest, or shows by its silence that only a reset will reach it."""
        deadline = time.monotonic() + _BRAKING_MAX_S
        while time.monotonic() < deadline:
            self._link.write(b"!?")
            reply = self._first(("<", "ALARM:", "Grbl"), patience_s)
            if reply is None or not reply.startswith("<"):
                break
            if _status(reply).state in _AT_REST:
                return
            time.sleep(_BRAKING_POLL_S)
        self.homed = False

    def _reset(self, seconds: float) -> Status:
        self._link.write(b"\x18")
        banner = self._first(("Grbl",), seconds)
        if banner is None:
            raise LinkSilent(say("gave no Grbl greeting within {seconds:.3g} s", seconds=seconds))
        if not banner.startswith("Grbl 1.1"):
            raise self.failure(
                say(
                    "runs {partition}, which looprig does not support: its settings and replies differ "
                    "from Grbl 1.1's. Use a controller with Grbl 1.1h, such as an Arduino Uno.",
                    partition=banner.partition(" [")[0],
                )
            )
        self.version = banner.split()[1]
        deadline = time.monotonic() + self._link.timeout_s
        while time.monotonic() < deadline:
            self._link.write(b"?")  # forgotten if a second restart overtakes it
            if reply := self._first(("<",), _ASK_AGAIN_S):
                return _status(reply)
        raise LinkSilent(say("gave no status within {timeout_s:.3g} s", timeout_s=self._link.timeout_s))

    def _first(self, beginnings: tuple[str, ...], seconds: float) -> str | None:
        return next((reply for reply in self._replies(seconds) if reply.startswith(beginnings)), None)


def _status(report: str) -> Status:
    match = _MACHINE_POSITION.search(report)
    machine_m = (float(match[1]) / 1e3, float(match[2]) / 1e3) if match else None
    pins = _LIMIT_PINS.search(report)
    return Status(re.split("[|,]", report.strip("<>"))[0], machine_m, pins[1] if pins else "")
