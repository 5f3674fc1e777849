"""The G-code that the emulated Grbl understands: straight moves, jogs, dwells and their modes."""

import re
from dataclasses import dataclass, replace

_WORD = re.compile(r"([A-Z])([+-]?(?:\d+\.?\d*|\.\d+))?")
_GROUPS = {
    0: "motion",
    1: "motion",
    4: "once",
    53: "once",
    17: "plane",
    20: "units",
    21: "units",
    54: "origin",
    90: "distance",
    91: "distance",
    94: "feed",
}


class GrblError(Exception):
    """Answered as `error:N`."""

    def __init__(self, code: int) -> None:
        super().__init__(f"error:{code}")


@dataclass(frozen=True)
class Modes:
    rapid: bool = True
    inches: bool = False
    relative: bool = False
    feed_mm_min: float = 0.0

    def report(self) -> str:
        codes = f"G{int(not self.rapid)} G54 G17 G{21 - self.inches} G{90 + self.relative} G94"
        return f"[GC:{codes} M5 M9 T0 F{self.feed_mm_min:.0f} S0]"


@dataclass(frozen=True)
class Instruction:
    modes: Modes
    axes_mm: dict[int, float]
    relative: bool
    dwell_s: float | None


def tidy(line: str) -> str:
    """Without comments and spaces, and in upper case."""
    return re.sub(r"\([^)]*\)?|;.*|[\x00- /]", "", line).upper()


def interpret(line: str, modes: Modes, *, jog: bool = False) -> Instruction:
    codes, values = _words(line)
    if jog and (set(codes.values()) - {20, 21, 53, 90, 91} or "P" in values):
        raise GrblError(16)
    if "motion" in codes or jog:
        modes = replace(modes, rapid=codes.get("motion") == 0)
    if "units" in codes:
        modes = replace(modes, inches=codes["units"] == 20)
    if "distance" in codes:
        modes = replace(modes, relative=codes["distance"] == 91)
    unit_mm = 25.4 if modes.inches else 1.0
    if "F" in values or jog:
        modes = replace(modes, feed_mm_min=values.get("F", 0.0) * unit_mm)
    axes_mm = {axis: values[letter] * unit_mm for axis, letter in enumerate("XYZ") if letter in values}
    dwells = codes.get("once") == 4
    if dwells != ("P" in values):
        raise GrblError(28 if dwells else 36)
    if axes_mm and not modes.rapid and not modes.feed_mm_min:
        raise GrblError(22)
    return Instruction(modes, axes_mm, modes.relative and codes.get("once") != 53, values.get("P"))


def _words(line: str) -> tuple[dict[str, float], dict[str, float]]:
    """The G codes by modal group, and the other words by letter."""
    codes: dict[str, float] = {}
    values: dict[str, float] = {}
    at = 0
    while at < len(line):
        word = _WORD.match(line, at)
        if word is None or word[2] is None:
            raise GrblError(2 if word else 1)
        letter, value, at = word[1], float(word[2]), word.end()
        if letter == "G" and value in _GROUPS:
            if _GROUPS[int(value)] in codes:
                raise GrblError(21)
            codes[_GROUPS[int(value)]] = value
        elif letter not in "FNPXYZ":
            raise GrblError(20)
        elif letter in values:
            raise GrblError(25)
        elif letter in "FNP" and value < 0:
            raise GrblError(4)
        else:
            values[letter] = value
    return codes, values
