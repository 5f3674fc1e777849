"""`looprig survey` and `looprig survey-compare`: judge an installed line from a recording, and see what moved."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from rig.cli.options import Commands, add_data, add_json, add_language, print_json, text
from rig.status import STATUS

if TYPE_CHECKING:
    from procedures.offline.survey.compare import Comparison

_FLAGS = (
    ("signal", "CH", True, "the antenna's channel, by name or by index from 0"),
    ("reference", "CH", True, "a channel that follows the line's current"),
    ("carrier", "HZ", True, "the frequency that drives the line"),
    ("gap", "MM", True, "the antenna's usual height over the wires"),
    ("encoder", "CH,CH", False, "a quadrature encoder; the first channel leads towards higher positions"),
    ("distance", "CH", False, "a channel of distance, in place of --encoder"),
    ("step", "MM", False, "the travel from one edge to the next, or for each unit of --distance"),
    ("origin", "MM", True, "the position at the first sample"),
    ("between", "MM,MM", False, "judge only this part of the line"),
    ("rate", "HZ", False, "the sample rate, if the file lacks it"),
)


def register(commands: Commands) -> None:
    parser = commands.add_parser("survey", help="judge an installed line from one recorded pass")
    parser.add_argument("recording", type=Path, metavar="RECORDING")
    parser.add_argument("--fixture", required=True, metavar="FILE", help="the line's drawing")
    parser.add_argument("--serial", required=True, type=text, metavar="TEXT", help="the line's name")
    for name, metavar, required, meaning in _FLAGS:
        parser.add_argument(f"--{name}", required=required, type=text, metavar=metavar, help=meaning)
    parser.add_argument(
        "--tolerance",
        required=True,
        type=float,
        metavar="MM",
        help="how far a crossing may be from the drawing",
    )
    parser.add_argument(
        "--level-drop",
        type=float,
        metavar="DB",
        help="how far the level may fall below its median (default: 6)",
    )
    for name, metavar, meaning in (
        ("mark", "WHEN=MM", "a known position, as 12.5s=40000 or crossing3=5001; two correct a worn wheel"),
        ("accuracy", "NAME=VALUE", "origin_mm, step_percent, mark_mm, pitch_deg or delay_ms, each as ±"),
    ):
        parser.add_argument(
            f"--{name}", action="append", default=[], type=text, metavar=metavar, help=meaning
        )
    for name in ("operator", "customer", "order", "conditions"):
        parser.add_argument(f"--{name}", default="", type=text, metavar="TEXT", help="for the report")
    add_language(parser)
    add_data(parser)
    add_json(parser)
    parser.set_defaults(run=_survey)

    parser = commands.add_parser(
        "survey-compare",
        help="show what has moved between two surveys of one line",
        epilog="Exit status: 0 no crossing has changed, 1 some have, 4 some could not be compared, 2 bad input.",
    )
    parser.add_argument("before", metavar="EARLIER_RUN_ID")
    parser.add_argument("after", metavar="LATER_RUN_ID")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the changes as PNG, SVG or PDF")
    add_data(parser)
    add_json(parser)
    parser.set_defaults(run=_compare)


def _survey(options: argparse.Namespace) -> int:
    from procedures.framework.catalog import load_fixture
    from procedures.offline.survey.setup import setup_from
    from reports.record import Job
    from reports.store import Store
    from rig.cli import terminal
    from rig.run.survey import SurveyRequest, survey

    setup = setup_from({name: getattr(options, name) for name, *_ in _FLAGS}, options.mark, options.accuracy)
    job = Job(**{name: getattr(options, name) for name in Job.model_fields if hasattr(options, name)})
    fixture = load_fixture(options.fixture)
    request = SurveyRequest(options.recording, fixture, setup, job, options.tolerance, options.level_drop)
    with Store(options.data) as store:
        ended = survey(request, store)
    terminal.show(ended.record, ended.certificate, as_json=options.json, trouble=ended.error)
    return STATUS["ERROR" if ended.error or not ended.record.outcome else ended.record.outcome]


def _compare(options: argparse.Namespace) -> int:
    from procedures.offline.survey.compare import compare
    from reports.store import Store

    with Store(options.data, create=False) as store:
        comparison = compare(store.record(options.before), store.record(options.after))
    if options.plot:
        from reports.certificate.plots import save

        save(comparison.charts(), options.plot)
    skipped = sum(each.change == "not compared" for each in comparison.crossings)
    if options.json:
        print_json(comparison.as_json())
    else:
        _print_changes(comparison, skipped)
    return STATUS["FAIL" if comparison.has_changed else "INCONCLUSIVE" if skipped else "PASS"]


def _print_changes(comparison: "Comparison", skipped: int) -> None:
    for each in comparison.changed:
        by = "" if each.moved_mm is None else f" by {each.moved_mm:+.2f} ± {each.uncertainty_mm:.2f} mm"
        print(f"The crossing drawn at {each.drawn_mm:.12g} mm has {each.change}{by}.")
    for places_mm, change in ((comparison.new_extras_mm, "appeared"), (comparison.gone_extras_mm, "gone")):
        for at_mm in places_mm:
            print(f"An extra crossing at {at_mm:.0f} mm has {change}.")
    if (level := comparison.as_json())["level_change_at_mm"] is not None:
        print(
            f"The level changed most at {level['level_change_at_mm']} mm, by {level['level_change_max_db']:+} dB."
        )
    unseen = f" {skipped} could not be compared, as a survey did not measure them." * bool(skipped)
    print(f"{len(comparison.changed)} of {len(comparison.crossings)} drawn crossings have changed.{unseen}")
