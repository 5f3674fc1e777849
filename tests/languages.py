"""Finding the English that is left in Japanese text."""

import io
import re

from pypdf import PdfReader

# Names that a user types, and what an instrument replied, stay as they are.
_AS_IT_CAME = re.compile(
    r"`[^`]*`|'[^'\n]{3,}'|\"[^\"\n]*\"|（原文）：.*|\[Errno \d+\][^）]*|looprig [\w-]+|\w+(?:[_.-]\w+)+"
)
_WORDS = re.compile(r"\b[A-Za-z][a-z]+,? [a-z]{2,}\b(?: [a-z]+)*")
_UNITS = {"mm", "ms", "km", "ppm", "ohm"}


def english_in(text, typed=""):
    """Each run of two or more English words, unless they all come from what the user `typed`."""
    known = set(re.findall(r"\w+", typed))
    found = {each: set(re.findall(r"\w+", each)) for each in _WORDS.findall(_AS_IT_CAME.sub("·", text))}
    return sorted(each for each, words in found.items() if not (words & _UNITS or words <= known))


def text_of(pdf):
    return "\n".join(page.extract_text() for page in PdfReader(io.BytesIO(pdf)).pages)
