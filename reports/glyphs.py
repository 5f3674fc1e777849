"""Printing any text: a character that can't be drawn is given as its code point."""

import unicodedata
from collections.abc import Container

# Controls, direction overrides and the like would hide or reorder what is printed.
_INVISIBLE = {"Cc", "Cf", "Cs", "Co", "Cn", "Zl", "Zp"}


def printable(text: str, missing: Container[str] = ()) -> str:
    """Line feeds are kept."""
    if text.isascii() and text.isprintable():
        return text
    return "".join(
        f"[U+{ord(each):04X}]"
        if each != "\n" and (each in missing or unicodedata.category(each) in _INVISIBLE)
        else each
        for each in text
    )


def one_line(text: str) -> str:
    """For a terminal, where a user's text must not start a line of its own."""
    return printable(text).replace("\n", "[U+000A]")
