"""Printing phrases in a reader's language, from the gettext catalogues in this folder."""

import re
from functools import cache
from pathlib import Path
from typing import Any, Literal, get_args

from reports.phrases import FIELD, Phrase, adopted, filled

Language = Literal["en", "ja"]
LANGUAGES: tuple[Language, ...] = get_args(Language)
DOCUMENTS = "documents"  # the catalogue of all that a record or a document says

_JAPANESE = re.compile("[\u3000-\u30ff\u4e00-\u9fff]")
_PUNCTUATION = {", ": "、", "; ": "；", ": ": "："}


def catalogue_file(domain: str, language: str) -> Path:
    return Path(__file__).with_name(language) / f"{domain}.po"


@cache
def catalogue(domain: str, language: str) -> dict[str, str]:
    """Each template's translation. The .po file is read as it is, so there is nothing to compile."""
    if language == "en" or language not in LANGUAGES:
        return {}
    from babel.messages.pofile import read_po

    with catalogue_file(domain, language).open("rb") as file:
        return {str(each.id): str(each.string) for each in read_po(file) if each.id and each.string}


def translate(text: str, language: str, domain: str = DOCUMENTS) -> str:
    """A phrase in that language, from the catalogue `domain` or else the documents'.

    A plain string is given back as it is, and so is a phrase that has no translation, such as another release's.
    """
    if language == "en" or not isinstance(phrase := adopted(text), Phrase):
        return text
    fields: dict[str, Any] = {
        name: translate(value, language, domain) if isinstance(value, str) else value
        for name, value in phrase.fields.items()
    }
    template = catalogue(domain, language).get(phrase.template)
    template = template or catalogue(DOCUMENTS, language).get(phrase.template)
    if template is None:
        if has_words(phrase.template):
            return text
        template = _punctuated(phrase.template, fields)
    try:
        return filled(template, fields)
    except (ValueError, TypeError, KeyError):
        return text


def has_words(template: str) -> bool:
    """One that has none, such as `{title} ({name})`, needs no translation. A date does."""
    return "{year" in template or bool(re.search("[A-Za-z]", FIELD.sub("", template)))


def _punctuated(template: str, fields: dict[str, Any]) -> str:
    """Japanese parts are joined by Japanese punctuation, and no space follows a full stop."""
    texts = {name: value for name, value in fields.items() if isinstance(value, str)}
    if not any(map(_JAPANESE.search, texts.values())):
        return template
    template = re.sub(r"(?<=\})[,;:] ", lambda found: _PUNCTUATION[found[0]], template)
    return re.sub(
        r"\{(\w+)\} ", lambda f: f[0].rstrip() if texts.get(f[1], "").endswith("。") else f[0], template
    )
