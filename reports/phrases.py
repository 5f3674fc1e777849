"""Text for people that keeps its fields, so that it can be printed in another language.

`say("crossing {number} at {x_mm:g} mm", number=3, x_mm=500.0)` is the English sentence, and works wherever a
string does. Its template must be a literal, since the catalogues are extracted from the source. A phrase
survives `+`, `joined`, a record, and being an exception's message. It does not survive an f-string.
"""

import re
from collections.abc import Iterable, Mapping
from typing import Any, Self, SupportsIndex

# A template is data once it has been stored, so a field is only a name and a format of modest width.
FIELD = re.compile(r"\{\{|\}\}|\{(\w+)(!r)?(?::([-+ #<>^,_z]*\d{0,2},?(?:\.\d{1,2})?[a-zA-Z%]?))?\}")


class Phrase(str):
    """English text, with the template and the fields that made it. A field may be another phrase."""

    template: str
    fields: Mapping[str, Any]

    def __new__(cls, template: str, fields: Mapping[str, Any]) -> Self:
        phrase = super().__new__(cls, filled(template, fields))
        phrase.template, phrase.fields = template, fields
        return phrase

    def __getnewargs__(self) -> tuple[str, Mapping[str, Any]]:  # type: ignore[override]
        return self.template, self.fields

    def __str__(self) -> str:
        """So that `str(error)` gives back the phrase that was raised."""
        return self

    def __add__(self, other: str) -> str:
        return joined((self, other), "") if isinstance(other, str) else NotImplemented

    def __mul__(self, count: SupportsIndex) -> str:
        return self if count == 1 else super().__mul__(count)

    def __radd__(self, other: str) -> str:
        return joined((other, self), "") if isinstance(other, str) else NotImplemented


def filled(template: str, fields: Mapping[str, Any]) -> str:
    """As `template.format_map(fields)`, but it looks inside no field, and text ignores a number's format."""

    def one(found: re.Match[str]) -> str:
        if not found[1]:
            return found[0][0]
        value = repr(fields[found[1]]) if found[2] else fields[found[1]]
        return value if isinstance(value, str) else format(value, found[3] or "")

    return FIELD.sub(one, template) if fields else template


def adopted(value: Any) -> Any:
    """A field as it is kept: NumPy's numbers become Python's, an error its message, and a driver's text a phrase."""
    if isinstance(value, BaseException):
        value = str(value)
    if isinstance(value, str) and not isinstance(value, Phrase) and hasattr(value, "template"):
        return Phrase(value.template, {name: adopted(x) for name, x in getattr(value, "fields", {}).items()})
    return value.item() if getattr(value, "ndim", None) == 0 else value


def say(template: str, /, **fields: Any) -> str:
    """A phrase. A field that is a plain string, such as a user's text, is never translated."""
    return Phrase(template, {name: adopted(value) for name, value in fields.items()})


def joined(parts: Iterable[str], separator: str = ", ") -> str:
    """As `separator.join(parts)`, which would lose the parts' fields."""
    fields = {f"part{index}": adopted(part) for index, part in enumerate(parts)}
    return Phrase(separator.join(f"{{{name}}}" for name in fields), fields)


def both(parts: Iterable[str]) -> str:
    """As `" and ".join(parts)`."""
    first, *rest = list(parts) or [""]
    return (
        say("{first} and {second}", first=first, second=both(rest) if len(rest) < 8 else joined(rest))
        if rest
        else first
    )
