"""Commands and queries to a SCPI instrument, with its error queue checked."""

import re
import time
from collections.abc import Sequence

from instruments.drivers.visa.link import LinkLost, LinkSilent, VisaLink
from instruments.errors import RigError
from instruments.phrases import say
from instruments.roles import Identity

_GENERATOR = say("generator")
_NEXT_ERROR = ":SYST:ERR?"
_QUEUE_LENGTH = 20
_NO_ERROR = re.compile(r"[+-]?0\s*,")
_TELNET = re.compile(r"\ufffd|Welcome to |[\w-]*>")  # its option bytes, its greeting or its prompt


def block(data: bytes) -> bytes:
    """An IEEE 488.2 definite-length block."""
    length = str(len(data))
    return f"#{len(length)}{length}".encode("ascii") + data


class ScpiSession:
    """Every write ends in a query: that confirms it, and spares the 40 ms that Nagle's algorithm costs.

    `delay_s` is a pause before each message, for an instrument that drops one that comes too soon.
    """

    def __init__(self, link: VisaLink, delay_s: float = 0.0, role: str = _GENERATOR) -> None:
        self._role = role
        self._link = link
        self._delay_s = delay_s
        self._idn: str | None = None

    @property
    def address(self) -> str:
        return self._link.address

    def identify(self) -> Identity:
        reply = self.ask("*IDN?")
        fields = [field.strip() for field in reply.split(",")]
        if len(fields) != 4:
            raise self.failure(
                say(
                    "answered *IDN? with {reply}. Check that the address is a {role}'s.",
                    reply=repr(reply[:80]),
                    role=self._role,
                )
            )
        self._idn = reply
        maker, model, serial, firmware = fields
        return Identity(maker, model, serial, firmware, emulated=serial.startswith("EMU"))

    def ask(self, query: str) -> str:
        return self._exchange(b"", query, query)

    def order(self, command: str, data: bytes = b"", *, busy_s: float = 0.0) -> None:
        """Send a command, followed by binary `data` if any, and raise whatever errors it queued.

        Nothing more is sent for `busy_s` after the command.
        """
        reply = self._exchange(command.encode("ascii") + data, _NEXT_ERROR, command, busy_s)
        errors: list[str] = []
        while not _NO_ERROR.match(reply) and len(errors) < _QUEUE_LENGTH:
            errors.append(reply)
            reply = self.ask(_NEXT_ERROR)
        if errors:
            raise self.failure(
                say(
                    "answered {command} with {errors}. Check that this model can do that, and that nobody "
                    "else is controlling it.",
                    command=repr(_shorten(command)),
                    errors="; ".join(errors),
                )
            )

    def send(self, command: str, data: bytes = b"") -> None:
        """For an instrument with no error queue: send a command, and wait until it has been carried out."""
        self._exchange(command.encode("ascii") + data, "*OPC?", command)

    def order_each(self, commands: Sequence[str]) -> None:
        for command in commands:
            self.order(command)

    def failure(self, what: str) -> RigError:
        return RigError(
            say("The {role} at {address} {what}", role=self._role, address=self._link.address, what=what)
        )

    def drop(self) -> None:
        self._link.drop()

    def _exchange(self, command: bytes, query: str, shown: str, busy_s: float = 0.0) -> str:
        try:
            if not self._link.connected:
                self._reconnect()
            return self._converse(command, query, busy_s)
        except LinkLost as error:
            hurried = (
                say(
                    " If it drops commands that come too fast, raise generator.command_delay_s in the "
                    "bench file, to 0.05 at first."
                )
            ) * (isinstance(error, LinkSilent) and self._role == "generator")
            raise self.failure(
                say(
                    "{error} at {shown}. Check its power, its cable and its address, and that no other "
                    "program holds it; then run again.{hurried}",
                    error=error,
                    shown=repr(_shorten(shown)),
                    hurried=hurried,
                )
            ) from error
        except BaseException:
            self._link.drop()  # interrupted between a query and its reply
            raise

    def _converse(self, command: bytes, query: str, busy_s: float = 0.0) -> str:
        """Send the command, if there is one, and then the query. Returns the first line that is not blank."""
        unsent = command + b"\n" if command else b""
        if self._delay_s:
            time.sleep(self._delay_s)
        if unsent and (pause_s := max(self._delay_s, busy_s)):
            self._link.write(unsent)
            unsent = b""
            time.sleep(pause_s)
        self._link.write(unsent + query.encode("ascii") + b"\n")
        deadline = time.monotonic() + self._link.allowance_s(command)
        while not (reply := self._link.read_line(max(deadline - time.monotonic(), 0.0))):
            if time.monotonic() > deadline:
                self._link.drop()
                raise LinkSilent(say("gave only blank lines"))
        if _TELNET.match(reply):
            raise self.failure(
                say(
                    "answered {reply}, which looks like the greeting or prompt of a telnet port. Put its "
                    "SCPI socket in {role}.address: port 5025 on a Keysight or a Siglent, 5555 on a "
                    "Rigol.",
                    reply=repr(reply[:80]),
                    role=self._role[:],  # the table's name, which is not translated
                )
            )
        return reply

    def _reconnect(self) -> None:
        self._link.connect()
        if self._idn is None:
            return
        reply = self._converse(b"*CLS", "*IDN?")
        if reply != self._idn:
            raise self.failure(
                say(
                    "answered *IDN? with {reply} on reconnecting, but was {idn}. Check which instrument "
                    "has this address; then run again.",
                    reply=repr(reply[:80]),
                    idn=repr(self._idn),
                )
            )


def _shorten(command: str) -> str:
    return command if len(command) <= 240 else command[:237] + "..."
