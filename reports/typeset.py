"""Setting a certificate as PDF/A-3b, with typst."""

import importlib.util
import json
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import typst

from reports.errors import StoreError
from reports.glyphs import printable
from reports.statement import Statement

_TEMPLATE = Path(__file__).with_name("certificate.typ")
_PROBE = b'#set text(font: "DejaVu Sans")\n#sys.inputs.text'


@cache
def _fonts(*, system: bool) -> typst.Fonts:
    """DejaVu Sans comes with matplotlib, so Latin, Greek and Cyrillic look the same on every station."""
    package = importlib.util.find_spec("matplotlib")
    assert package is not None and package.origin is not None
    folder = Path(package.origin).parent / "mpl-data" / "fonts" / "ttf"
    return typst.Fonts(include_system_fonts=system, font_paths=[folder])


def _drawable(characters: list[str], *, system: bool) -> bool:
    """Ask typst itself: under PDF/A it refuses text for which it has no glyph."""
    inputs = {"text": " ".join(characters)}
    compiler = typst.Compiler(_PROBE, font_paths=_fonts(system=system), sys_inputs=inputs)
    try:
        compiler.compile(format="pdf", pdf_standards="a-3b", timestamp=0)
    except typst.TypstError:
        return False
    return True


def _missing(characters: list[str]) -> set[str]:
    if _drawable(characters, system=True):
        return set()
    half = len(characters) // 2
    return _missing(characters[:half]) | _missing(characters[half:]) if half else set(characters)


def _each_text(value: Any, change: Callable[[str], str]) -> Any:
    if isinstance(value, dict):
        return {key: _each_text(each, change) for key, each in value.items()}
    if isinstance(value, list):
        return [_each_text(each, change) for each in value]
    return change(value) if isinstance(value, str) else value


def _draw_plots(content: dict[str, Any]) -> dict[str, str]:
    """Take each plot out of `content`, leaving the name of the input that holds its picture."""
    pictures: dict[str, str] = {}
    for section in content["sections"]:
        for entry in section["exhibits"]:
            if entry["kind"] == "plot":
                from reports.plots import svg

                entry["input"] = f"plot-{len(pictures)}"
                pictures[entry["input"]] = svg(entry.pop("exhibit"))
    return pictures


def typeset(content: dict[str, Any], record_json: bytes, statement: Statement) -> bytes:
    """Turn `wording.content` into an unsigned PDF with the record and the statement attached."""
    pictures = _draw_plots(content)
    content = _each_text(content, printable)
    words = json.dumps(content, ensure_ascii=False)
    unusual = sorted(set(re.findall(r"[^\x00-\x7f]", "".join((words, *pictures.values())))))
    system = not _drawable(unusual, system=False)  # searching the system's fonts can take a second
    if system and (missing := _missing(unusual)):
        spelled = {ord(each): printable(each, missing) for each in missing}
        words = words.translate(spelled)
        pictures = {name: picture.translate(spelled) for name, picture in pictures.items()}
    inputs = pictures | {
        "content": words,
        "record": record_json.decode("ascii"),
        "statement": json.dumps(statement.model_dump(mode="json")),
    }

    def compiled() -> bytes:
        compiler = typst.Compiler(_TEMPLATE.read_bytes(), font_paths=_fonts(system=system), sys_inputs=inputs)
        issued = int(statement.issued.timestamp())
        pdf = compiler.compile(format="pdf", pdf_standards="a-3b", timestamp=issued, pdf_tags=False)
        assert isinstance(pdf, bytes)
        return pdf

    try:
        try:
            return compiled()
        except typst.TypstError:
            # Characters that can each be drawn may still form a cluster that no one font holds.
            spelled = {ord(each): printable(each, each) for each in unusual if each not in "±≤≥–−…·°µΩ"}
            inputs = {name: text.translate(spelled) for name, text in inputs.items()}
            return compiled()
    except typst.TypstError as error:
        raise StoreError(f"Can't set certificate {statement.number}: {error.message}") from error
