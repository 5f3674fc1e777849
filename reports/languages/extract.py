"""`python -m reports.languages.extract`: bring the documents' catalogues up to date with the source's `say` calls.

It prints each template that lacks a translation. Those come last in the .po file, with an empty `msgstr`.
"""

import ast
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path

from babel.messages.catalog import Catalog
from babel.messages.pofile import read_po, write_po

from reports.languages import DOCUMENTS, LANGUAGES, catalogue, catalogue_file, has_words
from reports.phrases import FIELD

ROOT = Path(__file__).parents[2]
STATION_ONLY = ROOT / "rig" / "station", ROOT / "reports" / "quality", ROOT / "reports" / "overlay.py"


def templates(files: Iterable[Path]) -> dict[str, str]:
    """The template of each `say` call in these Python files, with the first file that has it."""
    found: dict[str, str] = {}
    for path in files:
        if "say(" not in (source := path.read_text(encoding="utf-8")):
            continue
        calls = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Call) and node.args)
        for call in sorted(calls, key=lambda node: (node.lineno, node.col_offset)):
            if isinstance(call.func, ast.Name) and call.func.id == "say":
                if not (isinstance(first := call.args[0], ast.Constant) and isinstance(first.value, str)):
                    raise ValueError(f"{path}:{call.lineno}: give `say` a literal template.")
                if has_words(first.value):
                    found.setdefault(first.value, path.relative_to(ROOT).as_posix())
    return found


def document_templates() -> dict[str, str]:
    """The station has a catalogue of its own."""
    files = (
        path for top in ("reports", "procedures", "instruments", "rig") for path in (ROOT / top).rglob("*.py")
    )
    return templates(sorted(path for path in files if not any(map(path.is_relative_to, STATION_ONLY))))


def problems(domain: str, language: str, wanted: Iterable[str]) -> list[str]:
    """Each template that has no translation, or whose translation has other fields or formats."""

    def fields(template: str) -> set[str]:
        return {found[0] for found in FIELD.finditer(template)}

    known, found = catalogue(domain, language), []
    for template in wanted:
        if stray := set("{}") & set(FIELD.sub("", template + known.get(template, ""))):
            found.append(f"a {min(stray)} that is no simple field: {template}")
        elif template not in known:
            found.append(f"not translated: {template}")
        elif fields(template) != fields(known[template]):
            found.append(f"other fields in the translation: {template}")
    return found


def update(domain: str, language: str, wanted: Mapping[str, str]) -> list[str]:
    """Rewrite a catalogue to hold just these templates, each given with its file. Returns `problems`."""
    path, known = catalogue_file(domain, language), {}
    fresh = Catalog(
        language, project="looprig", fuzzy=False, header_comment="# The translation is a model's."
    )
    if path.exists():
        with path.open("rb") as file:
            old = read_po(file)
        known = {each.id: each.string for each in old}
        fresh.creation_date = old.creation_date
    for template in sorted(wanted, key=lambda each: not known.get(each)):
        fresh.add(template, known.get(template) or "", [(wanted[template], 0)]).flags.clear()
    with path.open("wb") as output:
        write_po(output, fresh, width=0, include_lineno=False)
    catalogue.cache_clear()
    return problems(domain, language, wanted)


if __name__ == "__main__":
    source = document_templates()
    left = [each for language in LANGUAGES[1:] for each in update(DOCUMENTS, language, source)]
    print(*left, f"{len(source)} templates, {len(left)} to mend.", sep="\n")
    sys.exit(bool(left))
