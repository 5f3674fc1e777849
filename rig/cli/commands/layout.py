"""`looprig layout`: design an address section, as a fixture file and a dimensioned drawing."""

import argparse
import json
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from rig.cli.options import Commands

if TYPE_CHECKING:
    from fixtures.systems.address import Drawing

_KINDS = ("pdf", "svg", "png")
_TRIED_MAX = 15  # addresses: working out the field costs the square of the length


def _millimetres(value: str) -> float:
    with suppress(ValueError):
        if abs(float(value)) <= 20_000:
            return float(value)
    raise argparse.ArgumentTypeError("give millimetres as a plain number, such as 62.5, of at most 20000")


def register(commands: Commands) -> None:
    parser = commands.add_parser(
        "layout",
        help="lay out a section in which every crossing has its own address",
        description="Write an address section as a fixture file, with a dimensioned drawing. No file is overwritten.",
    )
    parser.add_argument("fixture", type=Path, metavar="FILE.toml", help="the fixture file to write")
    parser.add_argument("--addresses", type=int, default=9, metavar="N", help="how many (default: 9)")
    parser.add_argument(
        "--stages", type=int, metavar="N", help="of the register (default: 5, or more if needed)"
    )
    for flag, default, meaning in (
        ("--short", 100.0, "the short interval (default: 100)"),
        ("--long", None, "the long interval (default: twice the short)"),
        ("--start", 0.0, "where the line begins on the track (default: 0)"),
    ):
        parser.add_argument(flag, type=_millimetres, default=default, metavar="MM", help=meaning)
    parser.add_argument(
        "--variant",
        choices=("basic", "swapped", "upright", "level-only"),
        default="basic",
        help="how the antennas are arranged (default: basic)",
    )
    parser.add_argument(
        "--drawing", type=Path, metavar="FILE", help="a .pdf, .svg or .png (default: FILE.pdf)"
    )
    parser.set_defaults(run=_layout)


def _layout(options: argparse.Namespace) -> int:
    from fixtures.files.datafile import InputError
    from fixtures.systems.address.layout import Wanted, lay_out

    fixture: Path = options.fixture
    if fixture.suffix.lower() != ".toml":
        raise InputError(f"{fixture}: a fixture file's name ends in .toml. Add that.")
    sheet: Path = options.drawing or fixture.with_suffix(".pdf")
    kind = sheet.suffix.lower().lstrip(".")
    if kind not in _KINDS:
        raise InputError(
            f"--drawing: can't tell what kind of picture {sheet} is. End it in .pdf, .svg or .png."
        )
    wanted = Wanted(
        options.addresses, options.stages, options.short, options.long, options.start, options.variant
    )
    text, drawing = lay_out(wanted)
    from fixtures.systems.address.sheet import draw

    _write_new({fixture: text.encode(), sheet: draw(drawing, kind)})
    start_m, end_m = drawing.pass_m
    print(f"Wrote {fixture} and {sheet}: {drawing.name}.")
    print(f"A pass takes the carriage from {start_m * 1e3:g} to {end_m * 1e3:g} mm.")
    if len(drawing.outputs) < len(drawing.addresses):
        print(
            f"The decoder checks every address. The unit's outputs are wired for {', '.join(drawing.outputs)}."
        )
    print(
        "To test it, save this beside it as a plan file, and give that to `looprig run`:\n\n"
        'format = 1\nname = "section"\nextends = "address"\n[procedures.address]\n'
        f"fixture = {json.dumps(fixture.name, ensure_ascii=False)}"
    )
    tried = drawing if wanted.addresses <= _TRIED_MAX else lay_out(replace(wanted, addresses=_TRIED_MAX))[1]
    for warning in _warnings(drawing, tried):
        print(f"Warning: {warning}", file=sys.stderr)
    return 0


def _warnings(drawing: "Drawing", tried: "Drawing") -> Iterator[str]:
    """Why the printed plan would fail a faultless section, or not run at all on the emulated bench."""
    from fixtures.dut_models.address.rehearsal import misread
    from procedures.framework.plan import load_plan
    from procedures.systems.address.preflight import first_misreading
    from procedures.systems.address.steps.passes import MARGIN
    from rig.simulation.emulated_bench import reach_mm

    plan = load_plan("address")
    settings = plan.data["procedures"]["address"]
    for gap_mm in settings["gaps_mm"]:
        why = first_misreading(tried, gap_mm, plan.limits[MARGIN.name].low or 0.0)
        if why := why or misread(tried, gap_mm, max(settings["speeds_m_s"]), settings["drive_v"]):
            why += "" if tried is drawing else f" (tried on {_TRIED_MAX} addresses with the same intervals)"
            yield (
                f"built as drawn, this section would fail plan `address` at its gap of {gap_mm:g} mm: {why}. "
                "Lengthen --short or --long, choose another --variant, or take that gap out of `gaps_mm`."
            )
    (start_mm, end_mm), (low_mm, high_mm) = (1e3 * x for x in drawing.pass_m), reach_mm()
    if start_mm < low_mm - 1e-6 or end_mm > high_mm + 1e-6:
        fix = (
            f"Add --start {drawing.line.start_mm + low_mm - start_mm:g}"
            if end_mm - start_mm <= high_mm - low_mm
            else "Ask for fewer --addresses or shorter intervals"
        )
        yield (
            f"the emulated bench cannot run this section, as its carriage travels only from {low_mm:g} to "
            f"{high_mm:g} mm. {fix}, or use a bench that reaches."
        )


def _write_new(files: dict[Path, bytes]) -> None:
    """All of the files or none, and never over one that is there."""
    from fixtures.files.datafile import InputError

    made = []
    for path, content in files.items():
        try:
            with path.open("xb") as file:
                made.append(path)
                file.write(content)
        except OSError as error:
            for ours in made:
                ours.unlink()
            if isinstance(error, FileExistsError):
                raise InputError(f"{path}: already exists. Choose another name, or move it away.") from None
            raise InputError(f"{path}: cannot be written ({error.strerror}). Check its folder.") from None
