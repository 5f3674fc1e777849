"""Which language a browser has chosen, and the station's text in it."""

import re
from functools import cache
from pathlib import Path
from typing import Any

from starlette.requests import Request

from reports.languages import DOCUMENTS, LANGUAGES, Language, catalogue, translate
from reports.phrases import FIELD, Phrase, joined, say
from reports.record import OPERATOR_CHECKS

DOMAIN = "station"
COOKIE, HEADER = "looprig_language", "looprig-language"

# Names that code compares, and that a page also shows as words.
WORDS = (
    "PASS", "FAIL", "INCONCLUSIVE", "ERROR", "ABORTED", "RUNNING", "DAMAGED", "NOT MEASURED", "NOT STARTED", "NO REPLY",
    "production", "training", "reference", "replay", "survey", "operator", "engineer", "approver", "witness",
    "user", "token", "key", "plan", "calibration", "store", "Ready", "OK", "self-test", "operator checks",
    "DAQ", "generator", "carriage", "meter", "digitizer", "switchboard", "encoder",
    "phase-reversal", "address", "speed", "block", "point-code", "three-wire",
)  # fmt: skip
# The fields of a message that hold more of looprig's own words. Any other may be a user's, and is left alone.
_OWN_FIELDS = re.compile(
    r"error|advice|hint|what|done|outcome|role|roles|held|population|kind|step|fewer|whole|rebuild|flag"
)
_LEAST_LETTERS = 7  # a template with fewer, such as "{low} to {high}", would fit any sentence


def language_of(request: Request) -> Language:
    """The API answers in English. Only the screens' own scripts, which name their page's language, get another."""
    default = request.app.state.station.settings.language
    usual = ("en",) if request.scope["path"].startswith("/api/") else (request.cookies.get(COOKIE), default)
    return next(
        each for asked in (request.headers.get(HEADER), *usual) for each in LANGUAGES if each == asked
    )


def word(name: str) -> str:
    """One of `WORDS` as a phrase. Any other name stays as it is."""
    return Phrase(name, {}) if name in WORDS else name


def is_ours(procedure: str) -> bool:
    """Whether looprig wrote its titles. Those of a plan's own checks and steps are a user's."""
    return procedure in WORDS and procedure != OPERATOR_CHECKS


def recognised(text: str) -> str:
    """Looprig's own English as a phrase again, if a catalogue has its template. Never give it a user's text.

    The change log and the store's listing keep only English, and the store refuses in it.
    """
    if isinstance(text, Phrase) or not text:
        return text
    if "\n" in text:
        return joined(map(recognised, text.split("\n")), "\n")
    for template, literals, names in _patterns():
        if text.startswith(literals[0]) and (values := _between(literals, text)) is not None:
            fields = {
                name: recognised(value) if _OWN_FIELDS.fullmatch(name) and value != text else value
                for name, value in zip(names, values, strict=True)
            }
            if (phrase := Phrase(template, fields)) == text:
                return phrase
    return text


@cache
def _patterns() -> list[tuple[str, list[str], list[str]]]:
    """Each template with the text around its fields, and their names. The most exact come first."""
    found = []
    for template in {
        each for one in LANGUAGES for domain in (DOMAIN, DOCUMENTS) for each in catalogue(domain, one)
    }:
        parts = FIELD.split(template)
        literals, names = parts[::4], parts[1::4]
        if all(names) and (not names or sum(map(str.isalpha, "".join(literals))) >= _LEAST_LETTERS):
            found.append((template, literals, names))
    return sorted(found, key=lambda each: (-len("".join(each[1])), each[0]))


def _between(literals: list[str], text: str) -> list[str] | None:
    if len(literals) == 1:
        return [] if text == literals[0] else None
    if not text.endswith(literals[-1]):
        return None
    values, rest = [], text[len(literals[0]) :].removesuffix(literals[-1])
    for literal in literals[1:-1]:
        value, found, rest = rest.partition(literal) if literal else ("", "", rest)
        if found != literal:
            return None
        values.append(value)
    return [*values, rest]


def told(message: str, language: str) -> str:
    """One of looprig's own messages, from whichever layer, in that language."""
    return message if language == "en" else translate(recognised(message), language, DOMAIN)


def refusal(message: str, language: str) -> str:
    """As `told`. A refusal that no catalogue has, such as a plan's, is introduced in the reader's language."""
    said = told(message, language)
    if language == "en" or not message or said != message:
        return said
    lead = say("It could not be done. The reason is in English only, so show it to an engineer:")
    return f"{translate(lead, language, DOMAIN)}\n{message}"


def for_screen(data: Any, language: str, key: str = "") -> Any:
    """Part of the live feed, with its text in one screen's language."""
    if language == "en" or key in ("points", "wires", "levels_db"):  # many numbers, and no words
        return data
    if isinstance(data, str):
        is_message = key in ("message", "problem", "problems", "text", "unsafe", "disk")
        return told(data, language) if is_message else translate(data, language, DOMAIN)
    if isinstance(data, dict):
        shown = {name: for_screen(each, language, name) for name, each in data.items()}
        if data.get("outcome") == "NOT STARTED":
            shown["message"] = refusal(data["message"], language)
        return shown
    return [for_screen(each, language, key) for each in data] if isinstance(data, list) else data


@cache
def script_templates() -> dict[str, Path]:
    """The template of each `t` call in the pages' scripts, with its file."""
    scripts = sorted(Path(__file__).with_name("static").glob("*.js"))
    return {each: path for path in scripts for each in re.findall(r'\bt\("([^"]+)"', path.read_text("utf-8"))}


def for_scripts(language: str) -> dict[str, dict[str, str]]:
    known = catalogue(DOMAIN, language)
    kinds = {"texts": script_templates(), "words": WORDS}
    return {kind: {each: known[each] for each in wanted if each in known} for kind, wanted in kinds.items()}
