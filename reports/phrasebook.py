"""How a record keeps the template and the fields of each of its sentences, beside the English."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, ValidatorFunctionWrapHandler, WrapValidator

from reports.phrases import FIELD, Phrase, adopted

_DEEPEST = 40  # phrases within phrases


def _kept(value: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    plain = validate(value)
    return phrase if isinstance(value, str) and isinstance(phrase := adopted(value), Phrase) else plain


Text = Annotated[str, WrapValidator(_kept)]  # words for people: a phrase stays a phrase


class Phrasebook(BaseModel):
    model_config = ConfigDict(frozen=True, extra="allow")

    format: Literal[1] = 1
    # By English text: [template, fields], or [] if it has no fields. A field that is a phrase is [its text].
    texts: dict[str, list[Any]]
    verbatim: list[str] = []  # the places of other text, such as a user's, that happens to read the same


def reworded(value: Any, change: Callable[[str, str], str], place: str = "") -> Any:
    """A copy of part of a record, with `change(text, place)` for each string. Only a budget's keys are text."""
    if isinstance(value, str):
        return change(value, place)
    if isinstance(value, BaseModel) and not isinstance(value, Phrasebook):
        fields = vars(value).items()
        return value.model_copy(update={key: reworded(x, change, f"{place}/{key}") for key, x in fields})
    if isinstance(value, list) and value and isinstance(value[0], str | list | BaseModel):
        return [reworded(each, change, f"{place}/{index}") for index, each in enumerate(value)]
    if isinstance(value, dict) and place.endswith(("/budget", "/basis")):
        return {
            change(key, f"{place}/{index}"): reworded(each, change, f"{place}/{index}")
            for index, (key, each) in enumerate(value.items())
        }
    return value


def collected(part: BaseModel) -> Phrasebook | None:
    """The book of every phrase in it, if it has any."""
    texts: dict[str, list[Any]] = {}
    plain: list[tuple[str, str]] = []

    def field(value: Any, spec: str) -> Any:
        if isinstance(value, Phrase):
            return [value[:]] if enter(value) else value[:]
        is_json = isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value))
        return value if is_json else format(value, spec)

    def enter(text: str) -> bool:
        if not isinstance(text, Phrase) or not text:
            return False
        used = {found[1]: found[3] or "" for found in FIELD.finditer(text.template) if found[1]}
        used = used if text.fields else {}
        for name in used:
            if isinstance(whole := text.fields[name], str) and whole == text:  # the rest is empty
                return enter(whole)
        if text not in texts:
            fields = {name: field(text.fields[name], spec) for name, spec in used.items()}
            texts[text[:]] = [text.template, fields] if fields else []
        return True

    def note(text: str, place: str) -> str:
        if not enter(text):
            plain.append((text, place))
        return text

    reworded(part, note)
    verbatim = [place for text, place in plain if text in texts]
    return Phrasebook(texts=texts, verbatim=verbatim) if texts else None


def restored(part: BaseModel, book: Phrasebook) -> Any:
    """A copy whose texts are phrases again. An entry counts only if it gives exactly the English that is stored."""
    verbatim, made = set(book.verbatim), dict[str, str]()

    def phrase(text: str, depth: int = 0) -> str:
        if text in book.texts and text not in made and depth < _DEEPEST:
            made[text] = text
            with suppress(ValueError, TypeError, LookupError, AttributeError, OverflowError):
                template, stored = book.texts[text] or (text, {})
                fields = {k: phrase(x[0], depth + 1) if isinstance(x, list) else x for k, x in stored.items()}
                used = [fields.get(found[1]) for found in FIELD.finditer(template)]
                fits = sum(len(each) for each in used if isinstance(each, str)) <= len(text)
                if fits and (again := Phrase(template, fields)) == text:
                    made[text] = again
        return made.get(text, text)

    return reworded(part, lambda text, place: text if place in verbatim else phrase(text))
