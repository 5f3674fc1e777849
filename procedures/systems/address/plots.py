"""The plots and tables of `address`."""

from collections.abc import Sequence

import numpy as np

from fixtures.physics.field import Floats
from fixtures.systems.address import Drawing
from fixtures.systems.address.antennas import NAMES
from procedures.decoders.reversals import referenced
from procedures.framework.plotting import series
from procedures.systems.address.reading import Fault, Pass
from reports.record import Chart, Mark, ReportItem, Series, Table

_POSITION = "Position of the reference antenna (mm)"
_MARKS_MAX = 24


def exhibits(drawing: Drawing, passes: list[Pass], faults: Sequence[Fault]) -> list[ReportItem]:
    """The charts show the pass with most faults, or else the fastest at the widest gap."""
    counts = [sum(fault.on is each for fault in faults) for each in passes]
    shown = max(passes, key=lambda p: (counts[passes.index(p)], p.gap_mm, p.capture.notes["speed_m_s"]))
    marks = [Mark(axis="x", at=x * 1e3, label=label) for label, x in drawing.outline().marks_m.items()]
    marks = marks[:: len(marks) // _MARKS_MAX + 1]
    return [
        _signals(drawing, shown, marks),
        _timing(drawing, shown, marks),
        _crossings(drawing, passes),
        _passes(drawing, passes, counts),
    ]


def _signals(drawing: Drawing, shown: Pass, marks: list[Mark]) -> Chart:
    capture = shown.capture
    x, along_m = np.linspace(*drawing.pass_m, 600), np.maximum.accumulate(capture.position_m)
    line = capture.phasor("line_current")
    return Chart(
        title=f"The three antennas ({drawing.antennas.variant}): {shown.label}",
        x_label=_POSITION,
        y_label="Signal (V peak, signed)",
        # An induced voltage is in quadrature with the current that makes it.
        series=[
            series(name, x * 1e3, np.interp(x, along_m, referenced(capture.phasor(name), line).imag))
            for name in NAMES
        ],
        marks=marks,
        note="Labelled lines are the crossings as drawn. Those with a number have no address.",
    )


def _timing(drawing: Drawing, shown: Pass, marks: list[Mark]) -> Chart:
    capture, (start_m, end_m) = shown.capture, drawing.pass_m
    windows = [(read.crossing.opens_s, read.crossing.closes_s) for read in shown.reads]
    ones = [window for window, read in zip(windows, shown.reads, strict=True) if read.crossing.bit]
    rows = [
        (name, False, capture.position_at(np.array(times_s, dtype=np.float64).ravel()))
        for name, times_s in (("Decoder: crossing", windows), ("Decoder: bit is 1", ones))
    ]
    lines = {"count": "count"} if "count" in drawing.wiring.clocked else {}
    for name, line in (*lines.items(), *drawing.outputs.items()):
        toggles_s = np.sort(np.concatenate([capture.edges_s(line), capture.edges_s(line, rising=False)]))
        rows.append((f"Unit: {name}", bool(capture.line(line)[0]), capture.position_at(toggles_s[:600])))
    rows.reverse()

    def trace(row: int, high: bool, toggles_m: Floats) -> Series:
        levels = (np.arange(toggles_m.size + 1) + high) % 2
        x = np.concatenate([[start_m], toggles_m, [end_m]]) * 1e3
        return series("", x, row - 0.3 + 0.6 * np.append(levels, levels[-1]), "steps")

    return Chart(
        title=f"Bits and outputs: {shown.label}",
        x_label=_POSITION,
        y_label="",
        series=[trace(row, high, toggles_m) for row, (_, high, toggles_m) in enumerate(rows)],
        y_names=[*(name for name, _, _ in rows), ""],  # the empty row holds the crossings' labels
        marks=marks,
    )


def _crossings(drawing: Drawing, passes: list[Pass]) -> Table:
    rows, flagged = [], []
    placed, held = [each.placed for each in passes], drawing.registers()
    for index, (label, x_mm) in enumerate(zip(drawing.labels(), drawing.line.crossings_mm, strict=True)):
        reads = [each[index] for each in placed if index in each]
        right = sum(read.register == held[index] for read in reads)
        rows.append(
            [
                label,
                f"{x_mm:g}",
                held[index],
                ", ".join(sorted({read.register for read in reads})[:3]) or "nothing",
                f"{right} of {len(passes)}",
                f"{max((read.error_m for read in reads), key=abs) * 1e3:+z.2f}" if reads else "",
                f"{min(read.margin(held[index][0]) for read in reads):.2f}" if reads else "",
                ""
                if label not in drawing.addresses
                else "wired"
                if label in drawing.outputs
                else "not wired",
            ]
        )
        if right < len(passes):
            flagged.append(index)
    return Table(
        title="The register at each crossing, newest bit first",
        columns=["Crossing", "At (mm)", "Drawn", "Read", "Right", "Error (mm)", "Margin", "Unit's output"],
        rows=rows,
        flagged=flagged,
        note="Error and margin are the worst of all the passes. A negative margin is a wrong bit.",
    )


def _passes(drawing: Drawing, passes: list[Pass], counts: list[int]) -> Table:
    rows = []
    for each, count in zip(passes, counts, strict=True):
        speeds = [read.speed_m_s for read in each.reads]
        bits = "".join(str(read.crossing.bit) for read in each.reads)
        rows.append(
            [
                f"{each.gap_mm:g}",
                f"{each.capture.notes['speed_m_s']:g}",
                f"{min(speeds):.2f} to {max(speeds):.2f}" if speeds else "",
                f"{len(each.reads)} ({len(drawing.line.crossings_mm)} drawn)",
                each.trouble or (bits if len(bits) <= 32 else f"{bits[:31]}…"),
                str(count),
            ]
        )
    return Table(
        title="Passes",
        columns=["Gap (mm)", "Asked (m/s)", "At crossings (m/s)", "Count", "Bits, oldest first", "Faults"],
        rows=rows,
        flagged=[index for index, count in enumerate(counts) if count],
        note=""
        if "count" in drawing.wiring.clocked
        else "The unit's count output is not wired, so it is not certified.",
    )
