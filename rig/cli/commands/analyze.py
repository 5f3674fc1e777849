"""`looprig analyze`: decode a recording with the decoders that the plans use."""

import argparse
import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from rig.cli.commands.inspect import add_recording, frequency, positive
from rig.cli.options import Commands, print_json

if TYPE_CHECKING:
    from instruments.recordings.model import Recording
    from procedures.offline.answer import Answer
    from procedures.offline.baseband import Baseband


def register(commands: Commands) -> None:
    about = "decode a recording from an oscilloscope or a logger"
    parser = commands.add_parser("analyze", help=about, description=about)
    parser.set_defaults(run=_analyze, threshold=None)
    kinds = parser.add_subparsers(title="analyses", metavar="ANALYSIS", dest="analysis", required=True)

    def add(name: str, about: str, signal: str) -> argparse.ArgumentParser:
        kind = kinds.add_parser(name, help=about, description=f"{about}. CH is a name, or an index from 0.")
        kind.add_argument("--signal", required=True, metavar="CH", help=signal)
        return kind

    reversals = add("reversals", "when the phase reverses", "the antenna")
    reversals.add_argument("--reference", required=True, metavar="CH", help="the line's current")
    reversals.add_argument("--carrier", required=True, type=frequency, metavar="HZ")

    speed = add("speed", "the speed between two crossings", "the crossed line")
    speed.add_argument("--reference", metavar="CH", help="the uncrossed line, if there is one")
    _add_pair(speed)
    speed.add_argument("--distance", required=True, type=positive, metavar="METRES", help="between crossings")

    code = add("point-code", "the codes in the intervals between crossings", "the antenna")
    _add_pair(code)
    code.add_argument("--bits", required=True, type=_count, metavar="N", help="frame bits included")
    code.add_argument(
        "--framing", choices=("long", "short"), default="long", help="a code's first and last interval"
    )

    address = add("address", "the address bit at each crossing", "the reference antenna")
    address.add_argument("--auxiliary", required=True, metavar="CH", help="the antenna close behind it")
    address.add_argument("--comparison", required=True, metavar="CH", help="the antenna ahead of it")
    address.add_argument("--carrier", required=True, type=frequency, metavar="HZ")
    address.add_argument(
        "--variant",
        choices=("flat", "upright", "level-only"),
        default="flat",
        help="of the reference antenna",
    )

    tones = add("tones", "which tone sounds when", "the line or the antenna")
    tones.add_argument(
        "--tone", required=True, type=_tone, action="extend", nargs="+", metavar="NAME=HZ", help="one or more"
    )
    tones.add_argument(
        "--shortest", type=positive, default=0.005, metavar="SECONDS", help="segment (default: %(default)s)"
    )

    for kind in (reversals, speed, code, address, tones):
        add_recording(kind)
        _add_overrides(kind, has_threshold=kind is not address)


def _add_pair(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--f1", required=True, type=frequency, metavar="HZ", help="the lower carrier")
    parser.add_argument("--m", required=True, type=_count, metavar="N", help="f2 is m*f1/(m-1)")


def _add_overrides(parser: argparse.ArgumentParser, has_threshold: bool) -> None:
    chosen = "(default: chosen from the capture)"
    parser.add_argument("--bandwidth", type=frequency, metavar="HZ", help=f"each side of a carrier {chosen}")
    if has_threshold:
        parser.add_argument(
            "--threshold", type=positive, metavar="PEAK", help=f"the least level that counts {chosen}"
        )
    parser.add_argument(
        "--start", type=_time, default=0.0, metavar="SECONDS", help="leave out what is earlier"
    )
    parser.add_argument("--stop", type=_time, default=math.inf, metavar="SECONDS", help="and what is later")
    parser.add_argument("--plot", type=_picture, metavar="FILE", help="draw the signal as .png, .svg or .pdf")


def _count(text: str) -> int:
    if not (text.isdecimal() and len(text) < 9 and 2 <= int(text) <= 1000):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 2 to 1000")
    return int(text)


def _time(text: str) -> float:
    return 0.0 if text.strip("0.") == "" else positive(text)


def _tone(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    if not name:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not NAME=HZ, such as absent=91000; put FILE before --tone"
        )
    return name, frequency(value)


def _picture(text: str) -> Path:
    if Path(text).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise argparse.ArgumentTypeError(f"{text!r} does not end in .png, .svg or .pdf")
    return Path(text)


def _analyze(arguments: argparse.Namespace) -> int:
    from instruments.recordings.formats import open_recording

    with open_recording(arguments.file, arguments.rate) as recording:
        answer, baseband = _decode(recording, arguments)
    warnings = baseband.warnings()
    if arguments.plot:
        from reports.certificate.plots import save

        level = f"Peak level ({baseband.channels[0].unit or 'as recorded'})"
        title = f"{arguments.analysis}: {arguments.file.name}"
        save([baseband.trace.chart(title, level, answer.events, " ".join(warnings))], arguments.plot)
    if arguments.json:
        gaps = [{"start_s": start_s, "end_s": end_s} for start_s, end_s in baseband.gaps()]
        print_json(
            {**answer.values, "bandwidth_hz": baseband.bandwidth_hz, "gaps": gaps, "warnings": warnings}
        )
    else:
        print(*answer.lines, f"Bandwidth: ±{baseband.bandwidth_hz:g} Hz", sep="\n")
    for warning in warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    return 0


def _decode(recording: "Recording", given: argparse.Namespace) -> "tuple[Answer, Baseband]":
    from procedures.offline import address, crossings, tones
    from procedures.offline.answer import Options

    common = recording, Options(given.bandwidth, given.threshold, given.start, given.stop), given.signal
    match given.analysis:
        case "reversals":
            return crossings.reversals(*common, given.reference, given.carrier)
        case "speed":
            return crossings.speed(*common, given.reference, given.f1, given.m, given.distance)
        case "point-code":
            return crossings.point_code(*common, given.f1, given.m, given.bits, given.framing)
        case "address":
            return address.address(*common, given.auxiliary, given.comparison, given.carrier, given.variant)
        case _:
            return tones.tones(*common, given.tone, given.shortest)
