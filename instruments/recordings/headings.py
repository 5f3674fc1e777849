"""The names, units, rate and length that are stated above and beside a table's numbers."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from instruments.recordings.cells import Dialect

_PREFIXES = {"": 1.0, "p": 1e-12, "n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3, "k": 1e3, "K": 1e3}
_PREFIXES |= {"M": 1e6, "G": 1e9}
_WORDS = {"pico": "p", "nano": "n", "micro": "u", "milli": "m", "kilo": "k"}
_BASES = {
    "s": r"s|secs?|seconds?|sek|sekunden?",
    "V": r"v|volts?",
    "A": r"a|amps?|amperes?",
    "Hz": r"hz|sa?/s|sps|samples/s",
}
_OTHER_UNITS = {"min": ("s", 60.0), "mm": ("mm", 1.0), "m": ("m", 1.0), "value": ("", 1.0), "ampl": ("", 1.0)}
_OTHER_UNITS |= {"sequence": ("", 1.0)}

_TIME = re.compile(
    r"t|x|x.?(axis|value)|(.*[\W_])?(time|timestamp|zeit|temps|tiempo|tempo|tijd|tid|czas)([\W_].*)?"
    r"|datetime|时间|時間|時刻|время"
)
_INDEX = re.compile(
    r"#|n|i|idx|index|nr\.?|no\.?|id|row|sequence|(sample|point)s?[ _]?(#|no\.?|number|index)?"
)
_STEP = re.compile(
    r"(sampl(e|ing)|time|x)(interval|period|step|increment)|increment|[tx]inc|deltat|deltax|dt"
    r"|hresolution|(サンプリング|サンプル|測定|記録)(周期|間隔)"
)
_RATE = re.compile(r"sampl(e|ing)(rate|frequency)|rate|fs|abtastrate|サンプリング(周波数|レート)")
_COUNT = re.compile(r"recordlength|(numberof)?(data)?points|memorylength|blocksize")
_SOURCE = re.compile(r"source|channeldata|channel(name)?s?|tracename")
_UNITS = re.compile(r"verticalunits?|[yv]units?|units?|単位")
_HORIZONTAL_UNITS = re.compile(r"(horizontal|[hx])units?")
_QUANTITY = re.compile(r"([+-]?[\d.,]{1,30}(?:[eE][+-]?\d{1,3})?) *([^\d\s]{0,12})")


def unit_of(text: str) -> tuple[str, float] | None:
    """The SI unit that `text` is a multiple of, and the multiple."""
    text = text.strip(" ()[]").replace(" ", "")
    for word, letter in _WORDS.items():
        text = re.sub(f"^{word}", letter, text, flags=re.IGNORECASE)
    for base, spellings in _BASES.items():
        if re.fullmatch(spellings, text, re.IGNORECASE):
            return base, 1.0
        if re.fullmatch(spellings, text[1:], re.IGNORECASE):
            # Headings in capitals: nobody records megaseconds or megavolts.
            prefix = text[0] if base == "Hz" else text[0].lower()
            if prefix in _PREFIXES:
                return base, _PREFIXES[prefix]
    return _OTHER_UNITS.get(text.lower())


@dataclass(frozen=True)
class Heading:
    text: str = ""
    name: str = ""
    unit: str = ""
    factor: float = 1.0

    @property
    def is_time(self) -> bool:
        return self.unit == "s" or (not self.unit and bool(_TIME.fullmatch(self.name.casefold())))

    @property
    def is_index(self) -> bool:
        return not self.unit and bool(_INDEX.fullmatch(self.name.casefold()))


def parse_heading(text: str) -> Heading:
    """Split a unit from a name: CH1 (mV), Time [ms], t/us, time_s, Time in ms, CH1V."""
    text = unicodedata.normalize("NFKC", text[:200])
    text = text.lstrip("#% ") or text
    for pattern in (
        r"(.*?)\s*[(\[]([^()\[\]]+)[)\]]",
        r"()in (\S+)",
        r"(.+?)(?: in | IN |\s*[/_,]\s*| )([^\s/_,]+)",
        r"(CH\d)(m?V)",
    ):
        found = re.fullmatch(pattern, text)
        unit = unit_of(found[2]) if found else None
        # "Coil A" and "coil_a" are not currents, and "Antenna S" is not a time.
        if found and unit and unit[0]:
            bracketed = text[-1] in ")]"
            if (
                bracketed
                or not found[1]
                or unit[0] == "V"
                or (unit[0] == "s" and _TIME.fullmatch(found[1].casefold()))
            ):
                return Heading(text, found[1], *unit)
    unit = unit_of(text) if len(text) > 2 or text in ("s", "ms", "us", "μs", "ns") else None
    return Heading(text, text, *unit) if unit and unit[0] in ("s", "V") else Heading(text, text)


def key_of(cell: str) -> str:
    """A label without its unit, punctuation and case."""
    return re.sub(r"[(\[][^()\[\]]*[)\]]|[\W_]", "", parse_heading(cell.rstrip(" =:")).name).casefold()


def is_setting(cell: str) -> bool:
    key = key_of(cell)
    return any(pattern.fullmatch(key) for pattern in (_STEP, _RATE, _COUNT)) or cell.endswith(("=", ":"))


@dataclass(frozen=True)
class Settings:
    """A scope's account of its capture. `sources` and `units` are the cells after those labels."""

    step_s: float | None
    count: int | None
    sources: list[str]
    units: list[str]
    per_division: float | None  # the greatest vertical scale
    is_spectrum: bool
    is_envelope: bool


def parse_settings(rows: Sequence[Sequence[str]], dialect: Dialect) -> Settings:
    step_s = count = None
    sources: list[str] = []
    units: list[str] = []
    scales: list[float | None] = []
    is_spectrum = is_envelope = False
    for label, cells in _labelled(rows):
        key = key_of(label)
        values = ["" if cell == label else cell for cell in cells]  # blocks side by side repeat the label
        if _SOURCE.fullmatch(key):
            sources = sources or values
        elif _UNITS.fullmatch(key):
            units = units or values
        elif key == "verticalscale":
            scales += [_quantity(label, [cell], "V", dialect) for cell in values]
        elif _HORIZONTAL_UNITS.fullmatch(key):
            is_spectrum |= [cell.lower() for cell in values[:1]] == ["hz"]
        elif key in ("pointformat", "ptfmt"):
            is_envelope |= [cell.upper()[:3] for cell in values[:1]] == ["ENV"]
        elif step_s is None and _STEP.fullmatch(key):
            step_s = _quantity(label, values, "s", dialect)
        elif step_s is None and _RATE.fullmatch(key):
            rate_hz = _quantity(label, values, "Hz", dialect)
            step_s = 1 / rate_hz if rate_hz else None
        elif count is None and _COUNT.fullmatch(key):
            count = int(_quantity(label, values, "", dialect) or 0) or None
    per_division = max(filter(None, scales), default=None)
    return Settings(step_s, count, sources, units, per_division, is_spectrum, is_envelope)


def _labelled(rows: Sequence[Sequence[str]]) -> Iterator[tuple[str, list[str]]]:
    """Each cell that may be a label, with what follows it: in the same cell, to its right, or below it."""
    for row, below in zip(rows, [*rows[1:], []], strict=False):
        for column, cell in enumerate(row[:64]):
            if not cell:
                continue
            if joined := re.fullmatch(r"([^=:]{1,60})[=:]\s*(\S.*)", cell):
                yield joined[1], [joined[2]]
            elif column == 0 or not row[column - 1]:
                yield cell, list(row[column + 1 :])
            if column < len(below) and is_setting(cell):
                yield cell, [below[column]]


def _quantity(label: str, values: list[str], unit: str, dialect: Dialect) -> float | None:
    """A setting's positive value in `unit`. The file's own unit may follow the number or the label."""
    bracket = re.search(r"[(\[]([^()\[\]]+)[)\]]|(?:_| in )(\w?(?:s|Hz))\W*$", label)
    beside = values[1] if len(values) > 1 and (unit_of(values[1]) or [None])[0] == unit else ""
    stated = (bracket[1] or bracket[2]) if bracket else beside
    return parse_quantity(re.sub(r"^[^:]{1,20}:", "", values[0]), unit, dialect, stated) if values else None


def parse_quantity(text: str, unit: str, dialect: Dialect, stated: str = "") -> float | None:
    """A positive number such as 50k or 2.5 MS/s in `unit`, or None. A bare number is in `stated`, if given."""
    found = _QUANTITY.fullmatch(text.strip())
    number = found and dialect.number(found[1])
    if not found or not number or not 0 < number < 1e18:
        return None
    spelt = found[2] or stated
    base, factor = unit_of(spelt) or (unit if spelt in _PREFIXES else None, _PREFIXES.get(spelt, 1.0))
    if spelt == "M":  # mega, which `unit_of` takes for metres in capitals
        base, factor = unit, _PREFIXES[spelt]
    return number * factor if base == unit else None
