"""The instrument's side of SCPI: messages, headers in short and long form, parameters and the error queue."""

import functools
import re
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

Argument = str | bytes  # bytes are a definite-length block's

_MESSAGE_MAX_BYTES = 64 << 20
_QUEUE_LENGTH = 20
_TOKEN = re.compile(rb"""[^\n;,#"']+|"[^"\n]*"|'[^'\n]*'|#[1-9]|.""", re.DOTALL)
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:E[+-]?\d+)?)\s*([A-Z]*)")
_UNITS = {
    **dict.fromkeys(("", "HZ", "V", "VPP", "DEG", "OHM"), 1.0),
    "KHZ": 1e3,
    "MHZ": 1e6,
    "MV": 1e-3,
    "MVPP": 1e-3,
}
_ERRORS = {
    -104: "Data type error",
    -108: "Parameter not allowed",
    -109: "Missing parameter",
    -113: "Undefined header",
    -114: "Header suffix out of range",
    -131: "Invalid suffix",
    -161: "Invalid block data",
    -211: "Trigger ignored",
    -221: "Settings conflict",
    -222: "Data out of range",
    -223: "Too much data",
    -224: "Illegal parameter value",
    -350: "Queue overflow",
    785: "Specified arb waveform does not exist",
    786: "Specified arb waveform already exists",
}


class ScpiError(Exception):
    def __init__(self, code: int) -> None:
        super().__init__(_ERRORS[code])
        self.code = code


class ErrorQueue:
    def __init__(self) -> None:
        self._codes: deque[int] = deque()

    def add(self, code: int) -> None:
        if len(self._codes) < _QUEUE_LENGTH:
            self._codes.append(code)
        else:
            self._codes[-1] = -350

    def clear(self) -> None:
        self._codes.clear()

    def next(self, sign: str) -> str:
        code = self._codes.popleft() if self._codes else 0
        return f'{code:{sign}d},"{_ERRORS.get(code, "No error")}"'


@dataclass(frozen=True)
class Command:
    header: str  # upper case, from the root, without a leading colon
    arguments: Sequence[Argument]

    def text(self, index: int = 0) -> str:
        argument = self._argument(index)
        if isinstance(argument, bytes):
            raise ScpiError(-104)
        return argument.strip("\"'").upper()

    def data(self, index: int) -> bytes:
        argument = self._argument(index)
        if isinstance(argument, str):
            raise ScpiError(-161)
        return argument

    def choice(self, *options: str, index: int = 0) -> str:
        """The short form of whichever option, written like `SINusoid`, was given."""
        for option in options:
            if self.text(index) in (_short(option), option.upper()):
                return _short(option)
        raise ScpiError(-224)

    def number(self, low: float, high: float, index: int = 0) -> float:
        """The number given, in base units. `low` and `high` are only what MIN and MAX stand for."""
        match = _NUMBER.fullmatch(self.text(index))
        if not match:
            return low if self.choice("MINimum", "MAXimum", index=index) == "MIN" else high
        if match[2] not in _UNITS:
            raise ScpiError(-131)
        return float(match[1]) * _UNITS[match[2]]

    def switch(self) -> bool:
        return self.choice("ON", "1", "OFF", "0") in ("ON", "1")

    def _argument(self, index: int) -> Argument:
        if index >= len(self.arguments):
            raise ScpiError(-109)
        return self.arguments[index]


class MessageReader:
    """Cuts a stream of bytes into messages. A block is taken by its length, as it may hold any byte."""

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._needed = 0

    def feed(self, data: bytes) -> list[list[Command]]:
        self._buffer += data
        if max(len(self._buffer), self._needed) > _MESSAGE_MAX_BYTES:
            raise ScpiError(-223)
        messages = []
        while len(self._buffer) >= self._needed and b"\n" in self._buffer:
            units = self._take()
            if units is None:
                break
            messages.append(_commands(units))
        return messages

    def _take(self) -> list[list[Argument]] | None:
        buffer, at = self._buffer, 0
        units: list[list[Argument]] = [[""]]
        while match := _TOKEN.match(buffer, at):
            token, at = bytes(match[0]), match.end()
            fields = units[-1]
            if token == b"\n":
                del buffer[:at]
                self._needed = 0
                return units
            if token == b";":
                units.append([""])
            elif token == b",":
                fields.append("")
            elif token[:1] == b"#" and token[1:] and (digits := buffer[at : at + int(token[1:])]).isdigit():
                start = at + int(token[1:])
                at = self._needed = start + int(digits)
                fields.append(bytes(buffer[start:at]))
            elif isinstance(fields[-1], str):
                fields[-1] += token.decode("latin-1")
        return None


def _commands(units: Sequence[Sequence[Argument]]) -> list[Command]:
    """After a semicolon, a header without a leading colon continues from the last one's branch."""
    commands, branch = [], ""
    for first, *rest in units:
        words = str(first).split(maxsplit=1)
        if not words:
            continue
        header = words[0].upper()
        if not header.startswith("*"):
            header = header[1:] if header.startswith(":") else branch + header
            branch = header[: header.rfind(":") + 1]
        fields = [field.strip() if isinstance(field, str) else field for field in (*words[1:], *rest)]
        commands.append(Command(header, [field for field in fields if field != ""]))
    return commands


Handler = Callable[[int, Command], str | None]


class CommandTree:
    """Handlers by header, written as in a manual: `[SOURce#:]FREQuency[:CW]?`, where # is the channel."""

    def __init__(self, handlers: Mapping[str, Handler]) -> None:
        self._handlers = [(_pattern(header), handler) for header, handler in handlers.items()]
        self._find = functools.lru_cache(maxsize=256)(self._search)

    def run(self, command: Command) -> str | None:
        handler, channel = self._find(command.header)
        return handler(channel, command)

    def run_all(self, message: Iterable[Command], errors: ErrorQueue) -> bytes:
        """The reply to a whole message, if it has one. A command that fails queues its error."""
        replies = []
        for command in message:
            try:
                reply = self.run(command)
            except ScpiError as error:
                errors.add(error.code)
            else:
                replies += [reply] if reply is not None else []
        return (";".join(replies) + "\n").encode("ascii", errors="replace") if replies else b""

    def _search(self, header: str) -> tuple[Handler, int]:
        for pattern, handler in self._handlers:
            if match := pattern.fullmatch(header):
                suffix = match.groupdict().get("channel") or "1"
                if suffix not in ("1", "2"):
                    raise ScpiError(-114)
                return handler, int(suffix)
        raise ScpiError(-113)


def _short(word: str) -> str:
    return re.sub("[a-z]", "", word)


def _pattern(header: str) -> re.Pattern[str]:
    symbols = {"[": "(?:", "]": ")?", "#": r"(?P<channel>\d*)", "?": r"\?", "*": r"\*"}

    def translate(match: re.Match[str]) -> str:
        return symbols.get(match[0]) or f"(?:{_short(match[0])}|{match[0].upper()})"

    return re.compile(re.sub(r"\w+|[][#?*]", translate, header))
