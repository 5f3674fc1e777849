"""Putting a fixture's plain names for its ports and outputs into the words of its results."""

import re
from collections.abc import Mapping
from typing import Any

from procedures.framework.plan import Plan
from reports.phrases import Phrase, joined, say
from reports.record import Part, Record

# The fields of a result, a diagnosis, a table or a plot that are words for people.
_WORDS = {"title", "where", "description", "cause", "part", "confirm", "place", "note", "columns", "rows"}
_WORDS |= {"label", "y_names", "series", "marks", "exhibits"}
_PORT_FIELDS = {"port", "from_port", "to_port"}


def with_plain_names(record: Record, plan: Plan) -> Record:
    """The record with its results, diagnoses and exhibits reworded. No figure and no verdict changes."""
    names = {
        each.name: {str(port): str(port) for port in each.fixture.ports} | each.fixture.names
        for each in plan.procedures
        if each.fixture.names
    }
    reworded = {
        key: [
            _renamed(one, names[one.procedure]) if one.procedure in names else one
            for one in getattr(record, key)
        ]
        for key in ("measurements", "diagnoses", "sections")
    }
    return record.model_copy(update=reworded)


def _renamed(value: Any, names: Mapping[str, str]) -> Any:
    if isinstance(value, Part):
        return value.model_copy(update={key: _renamed(each, names) for key, each in value if key in _WORDS})
    if isinstance(value, list):
        return [_renamed(each, names) for each in value]
    if isinstance(value, Phrase):
        return _phrase(value, names)
    return _text(value, names) if isinstance(value, str) else value


def _outputs(names: Mapping[str, str]) -> str:
    """A pattern for the names that can only be a signal's. A signal such as `link` is also a plain word."""
    codes = [re.escape(key) for key in names if not (key.isdecimal() or key.isalpha())]
    return rf"\b(?:{'|'.join(codes)})\b" if codes else "(?!)"


def _text(text: str, names: Mapping[str, str]) -> str:
    """A port is a bare number, so it is known only in a path such as "3 to 6", and not before a unit."""
    ports = "|".join(key for key in names if key.isdecimal()) or "(?!)"
    path = rf"(?<![\w.−-])({ports}) to ({ports})(?=$|[,;:)]|\.(?!\d)| at )"
    if text in names and not text.isdecimal():
        return names[text]
    done = "|".join(
        re.escape(name) for key, name in names.items() if name != key
    )  # a retest or a replay may bring text that has its names
    return re.sub(
        rf"{path}|(?<!\w)(?:{done})(?!\w)|{_outputs(names)}",
        lambda found: (
            " to ".join(names[end] for end in found.groups()) if found[1] else names.get(found[0], found[0])
        ),
        text,
    )


def _phrase(phrase: Phrase, names: Mapping[str, str]) -> str:
    """The template stays as it is, or it could not be translated. So a name that it holds is explained after it."""
    if phrase.fields.keys() == {"text", "names"}:  # a retest or a replay brought it, already explained
        return phrase
    fields = {
        key: names.get(str(value), value) if key in _PORT_FIELDS else _renamed(value, names)
        for key, value in phrase.fields.items()
    }
    renamed = Phrase(phrase.template, fields)
    fixed = dict.fromkeys(re.findall(_outputs(names), re.sub(r"{.*?}", "", phrase.template)))
    if not fixed:
        return renamed
    return say("{text} ({names})", text=renamed, names=joined(f"{key} = {names[key]}" for key in fixed))
