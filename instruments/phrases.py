"""A driver's messages, which keep their templates so that a report can print them in another language.

This package knows nothing of reports. `reports.phrases` takes up any string that has a `template` and `fields`.
"""

from collections.abc import Iterable, Mapping
from typing import Any, SupportsIndex


class Message(str):
    template: str
    fields: Mapping[str, Any]

    def __str__(self) -> str:
        """So that `str(error)` gives back the message that was raised."""
        return self

    def __mul__(self, count: SupportsIndex) -> str:
        return self if count == 1 else super().__mul__(count)


def say(template: str, /, **fields: Any) -> str:
    """The template must be a literal. What an instrument replied goes in a field, and is never translated."""
    return _message(template, fields)


def joined(parts: Iterable[str], separator: str = ", ") -> str:
    """As `separator.join(parts)`, which would lose the parts' templates."""
    fields = {f"part{index}": part for index, part in enumerate(parts)}
    return _message(separator.join(f"{{{name}}}" for name in fields), fields)


def _message(template: str, fields: Mapping[str, Any]) -> str:
    message = Message(template.format_map(fields) if fields else template)
    message.template = template
    message.fields = {name: str(x) if isinstance(x, BaseException) else x for name, x in fields.items()}
    return message
