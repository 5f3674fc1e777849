"""`looprig predict`: what a drawing will do at any scale, with no bench."""

import argparse
import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from rig.cli.commands.runs import add_shared, existing_store
from rig.cli.options import Commands, add_data, add_json


def _number(low: float, high: float) -> Callable[[str], float]:
    def number(text: str) -> float:
        with suppress(ValueError):
            if low <= float(text) <= high:
                return float(text)
        raise argparse.ArgumentTypeError(f"give a plain number from {low:.10g} to {high:.10g}")

    return number


def register(commands: Commands) -> None:
    about = "predict a drawing's coupling, current, levels, greatest speed and longest line, at any scale"
    parser = commands.add_parser("predict", help=about, description=about)
    parser.add_argument("fixture", metavar="FIXTURE", help="a fixture file, or a system's name")
    for flag, unit, low, high, meaning in (
        ("--gap", "MM", 1, 10_000, "from the wires to the antenna; repeatable"),
        ("--offset", "MM", -10_000, 10_000, "sideways, added to the drawing's; repeatable (default: 0)"),
    ):
        parser.add_argument(flag, type=_number(low, high), action="append", metavar=unit, help=meaning)
    for flag, unit, least, most, meaning in (
        ("--carrier", "HZ", 100, 1e8, "default: the run's or the drawing's, or else 30000"),
        (
            "--drive",
            "V",
            1e-6,
            1e4,
            "the generator's peak EMF (default: the run's or the drawing's, or else 1)",
        ),
        (
            "--least-level",
            "MV",
            1e-6,
            1e6,
            "that the receiver needs, peak (default: the drawing's, or else 1)",
        ),
        ("--bandwidth", "HZ", 0.01, 1e6, "of the receiver's demodulated signal (default: 1000)"),
        (
            "--step",
            "MM",
            0.01,
            1e6,
            "between the positions in the JSON (default: a tenth of the gap or less)",
        ),
    ):
        parser.add_argument(flag, type=_number(least, most), metavar=unit, help=meaning)
    parser.add_argument(
        "--run", dest="run_id", metavar="RUN_ID", help="a stored run on this drawing's scale model"
    )
    parser.add_argument(
        "-o", "--out", type=Path, metavar="FILE", help="write the plots, as .pdf, .png or .svg"
    )
    add_json(parser)
    add_data(parser)
    add_shared(parser)
    parser.set_defaults(run=_predict)


def _predict(options: argparse.Namespace) -> int:
    from fixtures.files.datafile import InputError
    from procedures.framework.catalog import load_fixture
    from procedures.prediction import prediction
    from procedures.prediction.link import Conditions
    from procedures.prediction.scaling import NotComparable, ScaleModel
    from procedures.prediction.validity import OutsideModel

    drawing, model = load_fixture(options.fixture), None
    gaps_mm, offsets_mm, carrier_hz, drive_v = options.gap, options.offset, options.carrier, options.drive
    try:
        if options.run_id:
            with existing_store(options.data, options.shared) as store:
                model = ScaleModel(store.record(options.run_id), drawing)
            gaps_mm, offsets_mm = gaps_mm or model.gaps_mm, offsets_mm or model.offsets_mm
            carrier_hz, drive_v = carrier_hz or model.carrier_hz, drive_v or model.drive_v
        if not gaps_mm:
            raise InputError("--gap: is missing. Give the gap in mm, as in --gap 250.")
        conditions = Conditions(carrier_hz, drive_v, options.least_level, options.bandwidth)
        gaps_mm, offsets_mm = (list(dict.fromkeys(each)) for each in (gaps_mm, offsets_mm or [0.0]))
        cases = prediction.predict(drawing, gaps_mm, offsets_mm, conditions)
        position_mm = prediction.positions_mm(cases, options.step)
        report = prediction.summary(drawing, cases)
        if model:
            report["run"] = model.implied(cases, conditions)
    except OutsideModel as error:
        raise InputError(f"{options.fixture}: cannot be predicted: {error}.") from None
    except NotComparable as error:
        raise InputError(f"Run {options.run_id} cannot be scaled to {options.fixture}: {error}.") from None
    if options.out:
        from procedures.prediction.plots import plots
        from reports.certificate.plots import save

        save(list(plots(cases)), options.out)
    if options.json:
        prediction.add_lists(report, cases, position_mm)
        print(json.dumps(report, allow_nan=False))  # on one line: indenting would take most of the time
    else:
        _show(report)
        print(
            f"Plots: {options.out}"
            if options.out
            else "Add -o FILE.pdf for plots, or --json for every value."
        )
    return 0


def _table(columns: tuple[str, ...], rows: list[tuple[str, ...]]) -> None:
    widths = [max(map(len, column)) for column in zip(columns, *rows, strict=True)]
    print()
    for row in (columns, *rows):
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
    print()


def _limits(entry: dict[str, Any]) -> tuple[str, str, str]:
    speed, length = entry["speed_max_m_s"], entry["length_max_mm"]
    return (
        f"{entry['margin_min_db']:+.1f} dB",
        "-" if speed is None else f"{speed:,.1f} m/s" if speed else "none",
        "past all tried" if length is None else f"{length / 1e3:,.1f} m" if length else "none",
    )


def _show(report: dict[str, Any]) -> None:
    from reports.glyphs import one_line

    line = report["cases"][0]["links"][0]["line"]
    drive = f", driven with {report['drive_v']:g} V" if report["drive_v"] else ""
    print(f"{one_line(report['fixture'])}, at {report['carrier_hz'] / 1e3:g} kHz{drive}")
    print(
        f"Line: {line['impedance_ohm']:.0f} Ω, velocity factor {line['velocity_factor']:.2f}, "
        f"{line['loss_db_km']:.3g} dB/km, delay {line['delay_s'] * 1e6:.3g} µs"
    )
    rows: list[tuple[str, ...]] = [
        (
            *(f"{case[key]:g}" for key in ("gap_mm", "offset_mm")),
            link["name"],
            f"{link['level_mv_min']:.5g} mV"
            if "level_mv_min" in link
            else f"gain {link['loop_gain_min']:.3g}",
            f"{link['weakest_mm']:,.0f}",
            *_limits(link),
        )
        for case in report["cases"]
        for link in case["links"]
    ]
    _table(("Gap", "Offset", "Link", "Least", "At (mm)", "Margin", "Speed", "Length"), rows)
    margin, speed, length = _limits(report)
    print(f"Least margin: {margin}.")
    print(f"Greatest speed: {speed}. Criterion: {report['speed_criterion']}.")
    print(f"Longest line: {length}. Criterion: {report['length_criterion']}.")
    for warning in report["warnings"]:
        print(f"Warning: {warning}")
    if run := report.get("run"):
        print(f"\nAt full size, from {one_line(run['serial'])} at 1:{run['scale']:.4g}. {run['assumes']}")
        _show_implied(run)
        for caution in run["cautions"]:
            print(f"Caution: {one_line(caution)}")


def _show_implied(run: dict[str, Any]) -> None:
    rows: list[tuple[str, ...]] = [
        (
            each["name"],
            f"{each['measured']:.4g} ({each['verdict']})",
            f"{each['value']:.4g} ± {each['uncertainty'] or 0:.2g} {each['unit']}",
        )
        for each in run["scales"]
    ]
    rows += [
        (
            f"{each['link']}, gap {each['gap_mm']:g}, offset {each['offset_mm']:g}",
            f"within {each['error_db']:.2f} dB",
            f"{each['level_min_mv']:.5g} mV or more: "
            f"margin {each['margin_min_db']:+.1f} ± {each['uncertainty_db']:.1f} dB",
        )
        for each in run["levels"]
    ]
    _table(("Result", "On the model", "At full size"), rows)
    for why in dict.fromkeys(each["why"] for each in run["does_not_scale"]):
        names = ", ".join(each["name"] for each in run["does_not_scale"] if each["why"] == why)
        print(f"Does not scale: {names}. {why}")
