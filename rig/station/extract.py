"""`python -m rig.station.extract`: bring the station's catalogues up to date with its pages, scripts and messages.

It prints each template that lacks a translation. Those come last in the .po file, with an empty `msgstr`.
"""

import ast
import re
import sys
from collections.abc import Iterator
from pathlib import Path

from reports.languages import LANGUAGES, extract
from rig.simulation.emulation import RIG_FAULTS, known_defects
from rig.simulation.lab import IMPERFECTIONS
from rig.station import markup
from rig.station.language import DOMAIN, WORDS, script_templates

_STATION = Path(__file__).parent
# These refuse in plain English, which `language.recognised` reads back.
_REFUSING = (
    "reports/certificate/editions.py", "reports/certificate/order.py", "reports/control/*.py", "reports/settings.py",
    "reports/signing/issuing.py", "reports/signing/keys.py", "reports/store/history.py", "reports/store/__init__.py",
    "reports/quality/__init__.py", "reports/changes.py", "reports/disk.py", "rig/run/control.py",
    "reports/store/rows.py", "procedures/framework/retest.py", "procedures/offline/survey/acquire.py",
    "instruments/recordings/model.py",
)  # fmt: skip
# So are these: parts of those refusals, the web server's own, and the change log's entries.
_FRAGMENTS = (
    "countersigned", "signed for the operator", "Revision {revision} of plan {name}", "the reason", "what was repaired",
    "the reason for the concession", "the witness's name", "Not Found", "Method Not Allowed", "Did you mean {name}?",
    "added as {roles}", "roles changed from {held} to {roles}", "password set", "password removed", "removed",
    "read-only", "operator engineer", "operator approver", "engineer approver", "operator engineer approver",
    "only released plans may run", "any plan may run", "timestamps come from {url}", "no timestamps", "trusted",
    "revision {revision} released, with digest {digest}", "revision {revision} withdrawn: {reason}", "changed",
    "first used", "changed: {differences}", "calibration {number}, with standard {serial}",
    "made, and signs from now on as {name}", "imported, and signs from now on as {name}",
    "first used ({path}, saved {time})", "changed: {differences} ({path}, saved {time})", "Choose from: {names}.",
    "{step} (from an earlier run)",
    "approve", "The serial must have 1 to {most} characters. Scan or type it again.",
    "pruned of the runs before {day}", "restored from {path}, made {time}",
    "rebuilt with {runs} runs, of which {lost} are lost", "seen in a run by {name}", "{name} (computer account)",
    "{name} (first-time link)", "rules", "captures", "database", "data folder",
)  # fmt: skip
# What `looprig survey` says of a slip in the survey's form. A translation names the box instead of the flag.
_SURVEY = (
    "--signal", "--reference", "--carrier", "--gap", "--encoder", "--distance", "--step", "--origin", "--tolerance",
    "--mark", "--between", "--level-drop", "--accuracy", "--rate",
    "{flag}: give it.", "{flag}: should be a valid number, not {typed}.",
    "{flag}: should be greater than or equal to {least}, not {typed}.",
    "{flag}: should be less than or equal to {most}, not {typed}.",
    "{flag}: should be greater than {least}, not {typed}.",
    "{flag}: give two, with a comma between them, not {typed}.", "{flag}: write it as in {example}, not {typed}.",
    "{flag}: give a number of {unit} above 0, not {typed}.", "argument {flag}: invalid float value: {typed}",
    "give either --encoder CH,CH or --distance CH.", "--mark: give two marks, or none.",
    "--step: give the travel from one edge of the encoder to the next, above 0 mm.",
    "--step: give the millimetres for each unit of channel {name}.", "--between: give the lower position first.",
    "--mark: the two marks are the same. Choose two that lie far apart.",
    "--mark: `{when}` is neither a time, as in 12.5s, nor a crossing, as in crossing3.",
    "--mark {when}: the drawing's crossings are numbered 1 to {count}.",
    "--mark {when}: the recording lasts {seconds} s.", "--accuracy: `{name}` is not known. {hint}",
    "--gap: the antenna, pitched as drawn, would touch the wires. Check both.",
)  # fmt: skip


def templates() -> dict[str, str]:
    """All that the station can say, beyond what a record says. Each is given with its file."""
    found: dict[str, Path] = dict.fromkeys(WORDS, _STATION / "language.py")
    for path in sorted(_STATION.glob("templates/*.html")):
        source, texts = path.read_text(encoding="utf-8"), list[str]()
        markup.reworded(source, texts.append)
        found |= dict.fromkeys(texts + re.findall(r'\bsay\("([^"]+)"', source), path)
    found |= script_templates()
    for path in sorted(path for pattern in _REFUSING for path in extract.ROOT.glob(pattern)):
        found |= dict.fromkeys(_sentences(ast.parse(path.read_text(encoding="utf-8"))), path)
    training = [each.description for _, each in known_defects().values()]
    training += [*RIG_FAULTS.values(), *(each.description for each in IMPERFECTIONS.values())]
    found |= dict.fromkeys((*_FRAGMENTS, *_SURVEY, *training), _STATION / "extract.py")
    said = extract.templates(sorted(file for own in extract.STATION_ONLY for file in own.rglob("*.py")))
    said |= extract.templates(own for own in extract.STATION_ONLY if own.is_file())
    return {each: path.relative_to(extract.ROOT).as_posix() for each, path in found.items()} | said


def _sentences(node: ast.AST) -> Iterator[str]:
    """Each string or f-string that is a sentence, as a template. Docstrings and phrases are passed over."""
    match node:
        case ast.Expr(ast.Constant()) | ast.Call(ast.Name("say")):
            return
        case ast.JoinedStr() | ast.Constant(str()):
            template, names = "", list[str]()
            for part in node.values if isinstance(node, ast.JoinedStr) else [node]:
                if isinstance(part, ast.FormattedValue):
                    names.append(markup.field_name(ast.unparse(part.value), names))
                template += str(part.value) if isinstance(part, ast.Constant) else f"{{{names[-1]}}}"
            if re.fullmatch(r"[A-Z{].*[a-z] [a-z{].*\.( \{\w+\})?", template):
                yield template
        case _:
            for child in ast.iter_child_nodes(node):
                yield from _sentences(child)


if __name__ == "__main__":
    wanted = templates()
    left = [each for language in LANGUAGES[1:] for each in extract.update(DOMAIN, language, wanted)]
    print(*left, f"{len(wanted)} templates, {len(left)} to mend.", sep="\n")
    sys.exit(bool(left))
