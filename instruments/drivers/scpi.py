"""Commands and queries to a SCPI generator, with its error queue checked."""

import re
from collections.abc import Sequence

from instruments.drivers.visa_link import LinkLost, VisaLink
from instruments.errors import RigError
from instruments.roles import Identity

_NEXT_ERROR = ":SYST:ERR?"
_QUEUE_LENGTH = 20
_NO_ERROR = re.compile(r"[+-]?0\s*,")


def block(data: bytes) -> bytes:
    """An IEEE 488.2 definite-length block."""
    length = str(len(data))
    return f"#{len(length)}{length}".encode("ascii") + data


class ScpiSession:
    """Every write ends in a query: that confirms it, and spares the 40 ms that Nagle's algorithm costs."""

    def __init__(self, link: VisaLink) -> None:
        self._link = link
        self._idn: str | None = None

    def identify(self) -> Identity:
        reply = self.ask("*IDN?")
        fields = [field.strip() for field in reply.split(",")]
        if len(fields) != 4:
            raise self.failure(
                f"answered *IDN? with {reply[:80]!r}. Check that the address is a generator's."
            )
        self._idn = reply
        maker, model, serial, firmware = fields
        return Identity(maker, model, serial, firmware, emulated=serial.startswith("EMU"))

    def ask(self, query: str) -> str:
        return self._exchange(query.encode("ascii"), query)

    def order(self, command: str, data: bytes = b"") -> None:
        """Send a command, followed by binary `data` if any, and raise whatever errors it queued."""
        reply = self._exchange(command.encode("ascii") + data + f"\n{_NEXT_ERROR}".encode("ascii"), command)
        errors: list[str] = []
        while not _NO_ERROR.match(reply) and len(errors) < _QUEUE_LENGTH:
            errors.append(reply)
            reply = self.ask(_NEXT_ERROR)
        if errors:
            raise self.failure(
                f"answered {_shorten(command)!r} with {'; '.join(errors)}. "
                "Check that this model can make the signal, and that nobody else is controlling it."
            )

    def order_each(self, commands: Sequence[str]) -> None:
        for command in commands:
            self.order(command)

    def failure(self, what: str) -> RigError:
        return RigError(f"The generator at {self._link.address} {what}")

    def drop(self) -> None:
        self._link.drop()

    def _exchange(self, message: bytes, shown: str) -> str:
        try:
            if not self._link.connected:
                self._reconnect()
            self._link.write(message + b"\n")
            return self._link.read_line(self._link.allowance_s(message))
        except LinkLost as error:
            raise self.failure(
                f"{error} at {_shorten(shown)!r}. Check its power, its cable and its address, "
                "and that no other program holds it; then run again."
            ) from error
        except BaseException:
            self._link.drop()  # interrupted between a query and its reply
            raise

    def _reconnect(self) -> None:
        self._link.connect()
        if self._idn is None:
            return
        self._link.write(b"*CLS\n*IDN?\n")
        reply = self._link.read_line(self._link.timeout_s)
        if reply != self._idn:
            raise self.failure(
                f"answered *IDN? with {reply[:80]!r} on reconnecting, but was {self._idn!r}. "
                "Check which instrument has this address; then run again."
            )


def _shorten(command: str) -> str:
    return command if len(command) <= 240 else command[:237] + "..."
