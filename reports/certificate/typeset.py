"""Setting a certificate as PDF/A-3b, with typst."""

import importlib.util
import json
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

import typst

from reports import disk
from reports.certificate.drawing_ahead import svg
from reports.errors import StoreError
from reports.glyphs import printable
from reports.signing.manifest import Manifest

_TEMPLATE = Path(__file__).with_name("certificate.typ")
_OUR_SYMBOLS = "±≤≥–−…·°µΩ"
_PROBE = b'#set text(font: "DejaVu Sans")\n#sys.inputs.text'


@contextmanager
def _own_fonts() -> Iterator[Path]:
    """A folder with DejaVu Sans from matplotlib, so that Latin text looks the same on every station.

    matplotlib's own folder won't do: it also holds a font that draws a box for every character.
    """
    package = importlib.util.find_spec("matplotlib")
    assert package is not None and package.origin is not None
    source = Path(package.origin).parent / "mpl-data" / "fonts" / "ttf"
    with tempfile.TemporaryDirectory(prefix="looprig-fonts-", ignore_cleanup_errors=True) as folder:
        for name in ("DejaVuSans.ttf", "DejaVuSans-Bold.ttf"):
            shutil.copyfile(source / name, Path(folder, name))
        yield Path(folder)


def _drawable(characters: list[str], fonts: typst.Fonts) -> bool:
    """Whether the fonts have all these characters. Under PDF/A, typst refuses text for which it has no glyph."""
    compiler = typst.Compiler(_PROBE, font_paths=fonts, sys_inputs={"text": " ".join(characters)})
    try:
        compiler.compile(format="pdf", pdf_standards="a-3b", timestamp=0)
    except typst.TypstError:
        return False
    return True


def _missing(characters: list[str], fonts: typst.Fonts) -> set[str]:
    if _drawable(characters, fonts):
        return set()
    half = len(characters) // 2
    if not half:
        return set(characters)
    return _missing(characters[:half], fonts) | _missing(characters[half:], fonts)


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
                exhibit = entry.pop("exhibit")
                entry["input"] = f"plot-{len(pictures)}"
                try:
                    pictures[entry["input"]] = svg(exhibit)
                except (ValueError, OverflowError):  # a picture is not worth losing the certificate for
                    entry |= {"kind": "undrawn", "title": exhibit.title}
    return pictures


def _compile(inputs: dict[str, str], issued: datetime, folder: Path) -> bytes:
    unusual = sorted(set(re.findall(r"[^\x00-\x7f]", "".join(inputs.values()))))
    fonts = typst.Fonts(include_system_fonts=False, font_paths=[folder])
    foreign = _missing(unusual, fonts)
    if foreign:  # searching the system's fonts can take a second
        fonts = typst.Fonts(include_system_fonts=True, font_paths=[folder])

    def attempt(missing: set[str]) -> bytes:
        spelled = {ord(each): printable(each, missing) for each in missing}
        given = {name: text.translate(spelled) for name, text in inputs.items()} if missing else inputs
        compiler = typst.Compiler(_TEMPLATE.read_bytes(), font_paths=fonts, sys_inputs=given)
        seconds = int(issued.timestamp())
        pdf = compiler.compile(format="pdf", pdf_standards="a-3b", timestamp=seconds, pdf_tags=False)
        assert isinstance(pdf, bytes)
        return pdf

    try:
        return attempt(_missing(sorted(foreign), fonts) if foreign else set())
    except typst.TypstError:
        # Characters that can each be drawn may still form a cluster that no one font holds.
        return attempt(set(unusual) - set(_OUR_SYMBOLS))


def typeset(content: dict[str, Any], record_json: bytes, manifest: Manifest) -> bytes:
    """Turn `wording.content` into an unsigned PDF with the record and the manifest attached."""
    inputs = _draw_plots(content)
    inputs["content"] = json.dumps(_each_text(content, printable), ensure_ascii=False)
    inputs["record"] = record_json.decode("ascii")
    inputs["statement"] = json.dumps(manifest.model_dump(mode="json"))
    try:
        with disk.saving("temporary files", Path(tempfile.gettempdir())), _own_fonts() as folder:
            return _compile(inputs, manifest.issued, folder)
    except typst.TypstError as error:
        raise StoreError(f"Can't set certificate {manifest.number}: {error.message}") from error
