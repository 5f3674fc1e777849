"""The lines of a text file, in whatever encoding and with whatever line ends it was saved."""

import codecs
import io
from collections.abc import Iterator
from typing import BinaryIO, TextIO

from instruments.recordings.errors import Unreadable

_BATCH_CHARACTERS = 1 << 20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def decoded(file: BinaryIO) -> TextIO | None:
    """The file as text, or None if it is not text."""
    start = file.read(1 << 16)
    file.seek(0)
    encoding = _encoding(start)
    sample = start[:1024].decode(encoding, "replace").rstrip("\0\x1a")
    if not sample or sum(each < " " and each not in "\t\r\n\f" for each in sample) > len(sample) / 50:
        return None
    return io.TextIOWrapper(file, encoding=encoding, errors="replace")


def batches(text: TextIO) -> Iterator[list[str]]:
    """Lines without their ends. The last one is the text after the last line end, so it is usually empty."""
    rest = ""
    while piece := text.read(_BATCH_CHARACTERS):
        *lines, rest = (rest + piece).split("\n")
        if len(rest) > _BATCH_CHARACTERS and rest.strip("\0"):
            raise Unreadable("It has a line of over a million characters. Save one sample in each row.")
        rest = rest[:_BATCH_CHARACTERS]
        if lines:
            yield lines
    yield [rest.rstrip("\0\x1a")]


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    odd, even = start[1:400:2].count(0), start[0:400:2].count(0)
    if abs(odd - even) > len(start[:400]) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return _legacy_encoding(start)
    return "utf-8"


def _is_shift_jis(start: bytes) -> bool:
    """Kana, Greek letters and everyday kanji begin with a byte from 0x81 to 0x9F, which other code pages rarely use."""
    try:
        text = codecs.getincrementaldecoder("cp932")().decode(start)
    except UnicodeDecodeError:
        return False
    leads = [each.encode("cp932", "replace")[0] for each in text if not each.isascii()]
    return any(0x81 <= lead <= 0x83 for lead in leads) or sum(0x81 <= lead <= 0x9F for lead in leads) >= 2


def _legacy_encoding(start: bytes) -> str:
    """Only names and units depend on this guess. Western text has no long runs of bytes above 127."""
    if _is_shift_jis(start):
        return "cp932"
    if not any(min(start[at : at + 4]) > 127 for at in range(min(len(start), 4096) - 3)):
        return "cp1252"
    from charset_normalizer import from_bytes

    headings = b"\n".join(line for line in start[:4096].splitlines() if not line.isascii())
    best = from_bytes(headings, cp_isolation=["cp932", "gb18030", "cp1251", "cp1252"]).best()
    return best.encoding if best else "cp1252"
