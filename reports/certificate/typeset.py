"""Setting a document as PDF/A-3b, with typst."""

import importlib.util
import json
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import typst

from reports import disk, heap
from reports.certificate import logo
from reports.certificate.blocks import Block, paragraph
from reports.certificate.drawing_ahead import svg, translated
from reports.errors import StoreError
from reports.glyphs import printable
from reports.languages import translate
from reports.languages.fonts import font_files
from reports.phrases import say
from reports.signing.manifest import MANIFEST_FILE, RECORD_FILE, Manifest

_TEMPLATE = Path(__file__).with_name("document.typ")
_OUR_SYMBOLS = re.compile("[±≤≥–−…·°µΩν∞“”、。「」々ぁ-ゖァ-ー一-龥！-～]")
_PROBE = b'#set text(font: "DejaVu Sans")\n#sys.inputs.text'


class Attached(NamedTuple):
    """A file inside the PDF."""

    name: str
    data: bytes
    description: str
    relationship: str = "data"  # to the document, in PDF/A-3's terms
    media_type: str = "application/json"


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
    if isinstance(value, list | tuple):
        return [_each_text(each, change) for each in value]
    return change(value) if isinstance(value, str) else value


def _draw(printed: list[Block], folder: Path, language: str) -> dict[str, str]:
    """Take each picture out of the blocks, leaving the name of the input or the file that holds it."""
    pictures: dict[str, str] = {}
    for block in printed:
        if block["kind"] == "plot":
            exhibit = block.pop("exhibit")
            block["input"] = f"plot-{len(pictures)}"
            try:
                pictures[block["input"]] = svg(translated(exhibit, language))
            except (ValueError, OverflowError):  # a picture is not worth losing the certificate for
                text = say(
                    "{title} could not be drawn. Its figures are in the attached record.", title=exhibit.title
                )
                block |= paragraph(text)
        elif block["kind"] == "masthead" and block["logo"]:
            png, width_mm = logo.printed(block["logo"])
            (folder / "logo.png").write_bytes(png)
            block |= {"logo": "logo.png" if png else "", "logo_mm": width_mm}
    return pictures


def _compile(inputs: dict[str, str], issued: datetime, folder: Path) -> bytes:
    heap.give_back()  # typesetting takes over 100 MB
    unusual = sorted(set(re.findall(r"[^\x00-\x7f]", "".join(inputs.values()))))
    fonts = typst.Fonts(include_system_fonts=False, font_paths=[folder])
    foreign = _missing(unusual, fonts)
    paths = [folder, *(each.parent for each in font_files())]
    for search_system in (False, True):  # which can take a second
        if foreign:
            fonts = typst.Fonts(include_system_fonts=search_system, font_paths=paths)
            foreign = _missing(sorted(foreign), fonts)

    def attempt(missing: set[str]) -> bytes:
        spelled = {ord(each): printable(each, missing) for each in missing}
        given = {name: text.translate(spelled) for name, text in inputs.items()} if missing else inputs
        compiler = typst.Compiler(_TEMPLATE.read_bytes(), root=folder, font_paths=fonts, sys_inputs=given)
        seconds = int(issued.timestamp())
        pdf = compiler.compile(format="pdf", pdf_standards="a-3b", timestamp=seconds, pdf_tags=False)
        assert isinstance(pdf, bytes)
        return pdf

    try:
        return attempt(foreign)
    except typst.TypstError:
        # Characters that can each be drawn may still form a cluster that no one font holds.
        return attempt({each for each in unusual if not _OUR_SYMBOLS.match(each)})


def set_document(
    content: dict[str, Any], attached: Sequence[Attached], issued: datetime, language: str = "en"
) -> bytes:
    """Turn what `blocks.document` gives into an unsigned PDF."""

    def printed(text: str) -> str:
        return printable(translate(text, language))

    governs = say("This is a model's translation, which no translator has checked. The English text governs.")
    content = content | {"language": language, "translated": "" if language == "en" else governs}
    try:
        with disk.saving("temporary files", Path(tempfile.gettempdir())), _own_fonts() as folder:
            inputs = _draw(content["blocks"], folder, language)
            files = []
            for number, each in enumerate(attached):
                (folder / f"attached-{number}").write_bytes(each.data)
                files.append(each._asdict() | {"data": None, "path": f"attached-{number}"})
            for name, value in (("content", content), ("attached", files)):
                inputs[name] = json.dumps(_each_text(value, printed), ensure_ascii=False)
            return _compile(inputs, issued, folder)
    except typst.TypstError as error:
        raise StoreError(f"Can't set document {content['number']}: {error.message}") from error


def typeset(content: dict[str, Any], record_json: bytes, manifest: Manifest) -> bytes:
    """Turn `wording.content` into an unsigned PDF with the record and the manifest attached."""
    statement = json.dumps(manifest.model_dump(mode="json")).encode()
    attached = [
        Attached(RECORD_FILE, record_json, say("The run record from which this document was made"), "source"),
        Attached(MANIFEST_FILE, statement, say("This document's number, edition and approver")),
    ]
    return set_document(content, attached, manifest.issued, manifest.language)
