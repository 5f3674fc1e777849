"""Finding the text in a page's template, so that it is translated without being marked and none is forgotten.

A text is what stands on one line between two tags or statements, or in an attribute that people read. Each
expression in it is a field, with any `<bdi>` or link around it, and so is each `<code>`. A word with two meanings is
told apart by a comment before it: `{#bench#}Release` is `bench|Release` in the catalogue.
"""

import re
from collections.abc import Callable, Collection

from reports.languages import has_words
from reports.phrases import FIELD

_EXPRESSION = r"\{\{(?:(?!\}\}).)*\}\}"
_FIELD = rf"<a [^>]*>(?:<bdi>)?{_EXPRESSION}(?:</bdi>)?</a>|<bdi>{_EXPRESSION}</bdi>|<code>[^<]*</code>|{_EXPRESSION}"
_PARTS = re.compile(
    rf"(?:\{{#(?P<meaning>\w+)#\}})?(?P<text>(?:{_FIELD}|[^<{{\n])+)"
    rf"|(?s:\{{#.*?#\}}|\{{%.*?%\}}|(?P<tag><(?:{_EXPRESSION}|\{{%.*?%\}}|[^>])*>))"
)
_ATTRIBUTE = re.compile(
    rf'(\b(?:title|placeholder|aria-label|data-done|data-confirm)=")((?:{_EXPRESSION}|[^"])*)'
)


def field_name(expression: str, taken: Collection[str]) -> str:
    """What a translator sees in its place: `serial` for `record.job.serial | upper`."""
    bare = re.sub(r"<.*?>|\".*?\"|'.*?'|\[.*?\]|\bif\b", "", expression)
    paths = re.findall(r"[A-Za-z_][\w.]*(?![\w.]*\()", bare)
    name = paths[0].rpartition(".")[2].strip("_").lower() if paths else "value"
    return next(each for each in (name, *(f"{name}{n}" for n in range(2, 99))) if each not in taken)


def reworded(source: str, translation: Callable[[str], str | None]) -> str:
    """The template, with each text replaced by its translation if it has one."""

    def text(run: str, meaning: str | None = None) -> str:
        fields: dict[str, str] = {}

        def field(found: re.Match[str]) -> str:
            fields[name := field_name(found[0], fields)] = found[0]
            return f"{{{name}}}"

        english = re.sub(_FIELD, field, run.strip())
        other = has_words(english) and translation(f"{meaning}|{english}" if meaning else english)
        return run.replace(run.strip(), FIELD.sub(lambda found: fields[found[1]], other)) if other else run

    def part(found: re.Match[str]) -> str:
        if found["tag"]:
            return _ATTRIBUTE.sub(lambda attribute: attribute[1] + text(attribute[2]), found[0])
        return text(found["text"], found["meaning"]) if found["text"] else found[0]

    return _PARTS.sub(part, source)
