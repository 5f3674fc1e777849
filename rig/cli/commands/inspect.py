"""`looprig inspect`: list a recording's channels."""

import argparse
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rig.cli.options import Commands, add_json, print_json

if TYPE_CHECKING:
    from instruments.recordings.model import Channel


def register(commands: Commands) -> None:
    about = "show the channels, sample rate and length of a recording"
    parser = commands.add_parser("inspect", help=about, description=about)
    add_recording(parser)
    parser.set_defaults(run=_inspect)


def add_recording(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", type=Path, metavar="FILE", help="TDMS, WAV, LVM, CSV, SigMF or a scope's binary file"
    )
    parser.add_argument(
        "--rate", type=frequency, metavar="HZ", help="samples a second, if the file lacks or misstates it"
    )
    add_json(parser)


def positive(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 1e-30 < value < 1e30:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number, such as 0.3 or 2e-3")
    return value


def frequency(text: str) -> float:
    from instruments.recordings.cells import Dialect
    from instruments.recordings.headings import parse_quantity

    # A comma may mark decimals or thousands, and a small m may be meant as mega.
    value = None if "," in text or "m" in text else parse_quantity(text, "Hz", Dialect(None))
    if value is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a frequency, such as 50000, 50e3 or 50k")
    return value


def _inspect(arguments: argparse.Namespace) -> int:
    from instruments.recordings.formats import open_recording
    from instruments.recordings.model import describe_gaps

    with open_recording(arguments.file, arguments.rate) as recording:
        channels = [_described(channel) for channel in recording.channels]
    lead = next(channel for channel in channels if channel["rate_hz"])
    gaps = [describe_gaps(each.gaps()) for each in recording.channels if each.timing.rate_hz and each.gaps()]
    warnings = list(dict.fromkeys([*recording.warnings, *gaps]))
    if arguments.json:
        shared = {key: lead[key] for key in ("rate_hz", "samples")}
        print_json({"format": recording.format, **shared, "channels": channels, "warnings": warnings})
        return 0
    print(f"{arguments.file}: {recording.format}")
    _print_channels(channels)
    for warning in warnings:
        print(f"Warning: {warning}")
    return 0


def _described(channel: "Channel") -> dict[str, Any]:
    rate_hz = channel.timing.rate_hz
    return {
        "name": channel.name,
        "first": channel.first(),
        "unit": channel.unit,
        "group": channel.group,
        "rate_hz": rate_hz,
        "samples": channel.samples,
        "gaps": [{"start_s": start_s, "end_s": end_s} for start_s, end_s in channel.gaps() if rate_hz],
    }


def _print_channels(channels: list[dict[str, Any]]) -> None:
    rows = [["Index", "Name", "Group", "Rate (S/s)", "Samples", "Length (s)", "First value"]]
    for index, each in enumerate(channels):
        rate_hz, first = each["rate_hz"], each["first"]
        cells = [
            str(index),
            each["name"],
            each["group"],
            f"{rate_hz:.10g}" if rate_hz else "give --rate",
            str(each["samples"]),
            f"{each['samples'] / rate_hz:.6g}" if rate_hz else "",
            "" if first is None else f"{first:.9g} {each['unit']}",
        ]
        rows.append(["".join(letter if letter.isprintable() else "?" for letter in cell) for cell in cells])
    columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
    for row in zip(*padded, strict=True):
        print("  ".join(row).rstrip())
