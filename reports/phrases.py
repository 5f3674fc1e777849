"""Text for people that keeps its fields, so that it can be printed in another language.

`say("crossing {number} at {x_mm:g} mm", number=3, x_mm=500.0)` is the English sentence, and works wherever a
string does. Its template must be a literal, since the catalogues are extracted from the source.
"""

from collections.abc import Iterable, Mapping
from typing import Any, Self


class Phrase(str):
    """English text, with the template and the fields that made it. A field may be another phrase."""

    template: str
    fields: Mapping[str, Any]

    def __new__(cls, template: str, fields: Mapping[str, Any]) -> Self:
        phrase = super().__new__(cls, template.format_map(fields) if fields else template)
        phrase.template, phrase.fields = template, fields
        return phrase

    def __getnewargs__(self) -> tuple[str, Mapping[str, Any]]:  # type: ignore[override]
        return self.template, self.fields


def say(template: str, /, **fields: Any) -> Phrase:
    """A phrase. A field that is a plain string, such as a user's text, is never translated."""
    # NumPy's numbers become Python's, which can be stored.
    return Phrase(template, {name: x.item() if hasattr(x, "item") else x for name, x in fields.items()})


def joined(parts: Iterable[str], separator: str = ", ") -> Phrase:
    """As `separator.join(parts)`, which would lose the parts' fields."""
    fields = {f"part{index}": part for index, part in enumerate(parts)}
    return Phrase(separator.join(f"{{{name}}}" for name in fields), fields)
