"""How a table's cells are separated and its numbers spelt."""

import csv
import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from instruments.recordings.errors import Unreadable

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE | re.ASCII)
_CLOCK = re.compile(r"(?:[\d./-]{6,10}[ T])?(\d?\d):(\d\d):(\d\d(?:[.,]\d+)?)(?:Z|[+-]\d\d:?\d\d)?")
_MINUTES = re.compile(r"(\d\d):(\d\d[.,]\d+)")  # as a spreadsheet shortens a time of day
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark}' ]\d{{3}})+([^\d{mark}]\d*)?") for mark in ".,"}
_TYPOGRAPHY = str.maketrans("−–’", "--'")
_MISSING = frozenset({"", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "---"})
_LONGEST_NUMBER = 64


@dataclass(frozen=True)
class Dialect:
    delimiter: str | None  # None: any run of spaces
    decimal: str = "."

    def split(self, line: str) -> list[str]:
        if self.delimiter is None:
            return re.findall(r"[^\s\"]+(?: [(\[][^\s)\]]*[)\]])?|(?<=\")[^\s\"][^\"]*(?=\")", line)
        cells = line.split(self.delimiter)
        if '"' in line:
            try:
                cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
            except csv.Error:
                cells = line.split(self.delimiter)
        return [cell.strip() for cell in cells]

    def number(self, cell: str) -> float | None:
        """The cell's value, NaN if it is marked as missing, or None if it is text."""
        if not cell:
            return math.nan
        if self.decimal == "." and len(cell) <= _LONGEST_NUMBER and _NUMBER.fullmatch(cell):
            return float(cell)
        cell = unicodedata.normalize("NFKC", cell).translate(_TYPOGRAPHY)
        if cell.lower() in _MISSING:
            return math.nan
        if len(cell) > _LONGEST_NUMBER:
            return None
        grouping = "," if self.decimal == "." else "."
        if _GROUPED[grouping].fullmatch(cell):
            cell = re.sub(f"[{grouping}' ]", "", cell)
        cell = cell.replace(self.decimal, ".")
        return float(cell) if _NUMBER.fullmatch(cell) else None

    def is_number(self, cell: str) -> bool:
        value = self.number(cell)
        return value is not None and not math.isnan(value)


def clock_s(cell: str) -> float | None:
    """Seconds since midnight, from a time of day with or without its date, or since the hour from 20:30.4."""
    if found := _MINUTES.fullmatch(cell):
        return 60 * int(found[1]) + float(found[2].replace(",", "."))
    found = _CLOCK.fullmatch(cell)
    return 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3].replace(",", ".")) if found else None


def sniff(lines: Sequence[str]) -> Dialect:
    """The dialect of the rows of numbers among a file's first lines."""
    filled = [line for line in lines if re.search(r"\d", line)]
    body = [line for line in filled if not re.search(r"[^\W\deEinfINFaT]", line)] or filled
    body = body[:: max(1, len(body) // 400)]
    delimiter = _delimiter(body)
    cells = [cell for line in body for cell in Dialect(delimiter).split(line)]
    has_commas = delimiter == "," and any("," in line for line in body)
    if has_commas and all(re.fullmatch(r"[+-]?\d+,\d+([eE][+-]?\d+)?|-?\d+", line) for line in body):
        # One column with decimal commas looks like two of whole numbers.
        headings = [line for line in lines if line.strip() and not re.match(r"[+-]?\d", line)]
        if (headings and "," not in headings[-1]) or any(re.fullmatch(r"-0|0\d+", cell) for cell in cells):
            return Dialect(";", ",")
    return Dialect(delimiter, _decimal(cells, delimiter))


def _delimiter(body: list[str]) -> str | None:
    for delimiter in ";\t|":
        if 2 * sum(delimiter in line.strip(" ") for line in body) > len(body):
            padded = delimiter == "\t" and all(",\t" in line for line in body)
            return "," if padded else delimiter
    spaced = sum(
        bool(re.search(r"\d\s+[+-]?[\d.]", line)) and not re.search(r", |:|\..*,", line) for line in body
    )
    return None if 2 * spaced > len(body) else ","


def _decimal(cells: list[str], delimiter: str | None) -> str:
    dot, comma = Dialect(delimiter, "."), Dialect(delimiter, ",")
    with_comma = [cell for cell in cells if "," in cell and (dot.is_number(cell) or comma.is_number(cell))]
    if not with_comma:
        return "," if delimiter == ";" and not any("." in cell for cell in cells) else "."
    if any(not dot.is_number(cell) for cell in with_comma):
        return ","
    if any("." in cell and dot.is_number(cell) for cell in cells):
        return "."
    if delimiter == ";":
        return ","
    raise Unreadable(
        f"The comma in {with_comma[0]!r} may mark decimals or thousands. "
        "Save the file with decimal points and without thousands separators."
    )
