"""The plots and tables of `address`."""

import numpy as np

from fixtures.physics.field import Floats
from fixtures.systems.address import Drawing
from fixtures.systems.address.antennas import NAMES
from procedures.decoders.reversals import referenced
from procedures.framework.plotting import Rows, as_drawn, cell, chart, position_marks, series
from procedures.systems.address.decoding import DecodedPass
from procedures.systems.address.readings import SIGNALS
from reports.phrases import say
from reports.record import Chart, Mark, ReportItem, Series, Table

_POSITION = say("Position of the reference antenna (mm)")
_MARKS_MAX = 24


def report_items(drawing: Drawing, passes: list[DecodedPass], counts: list[int]) -> list[ReportItem]:
    """`counts` is each pass's discrepancies. The charts show the pass with most, or the fastest at the widest gap."""
    shown = max(passes, key=lambda p: (counts[passes.index(p)], p.gap_mm, p.capture.notes["speed_m_s"]))
    marks = position_marks(drawing.outline().marks_m)
    marks = marks[:: len(marks) // _MARKS_MAX + 1]
    return [
        _signals(drawing, shown, marks),
        _timing(drawing, shown, marks),
        _crossings(drawing, passes),
        _passes(drawing, passes, counts),
    ]


def _signals(drawing: Drawing, shown: DecodedPass, marks: list[Mark]) -> Chart:
    capture = shown.capture
    x, along_m = np.linspace(*drawing.pass_m, 600), np.maximum.accumulate(capture.position_m)
    line = capture.phasor("line_current")
    # An induced voltage is in quadrature with the current that makes it.
    traces = [
        series(SIGNALS[n], x * 1e3, np.interp(x, along_m, referenced(capture.phasor(n), line).imag))
        for n in NAMES
    ]
    scale = np.abs(line).mean() / shown.drawn.volts["line_current"][0]
    traces += [as_drawn(x * 1e3, scale * shown.drawn.signal_v(name, x).real) for name in NAMES]
    title = say(
        "The three antennas ({variant}): {label}", variant=drawing.antennas.variant, label=shown.label
    )
    note = say("Labelled lines are the crossings as drawn. Those with a number have no address.")
    return chart(title, _POSITION, say("Signal (V peak, signed)"), traces, marks, note)


def _timing(drawing: Drawing, shown: DecodedPass, marks: list[Mark]) -> Chart:
    capture, (start_m, end_m) = shown.capture, drawing.pass_m
    windows = [(read.crossing.opens_s, read.crossing.closes_s) for read in shown.reads]
    ones = [window for window, read in zip(windows, shown.reads, strict=True) if read.crossing.bit]
    rows = [
        (name, False, capture.position_at(np.array(times_s, dtype=np.float64).ravel()))
        for name, times_s in ((say("Decoder: crossing"), windows), (say("Decoder: bit is 1"), ones))
    ]
    lines = {say("count"): "count"} if "count" in drawing.wiring.clocked else {}
    for name, line in (*lines.items(), *drawing.outputs.items()):
        toggles_s = np.sort(np.concatenate([capture.edges_s(line), capture.edges_s(line, rising=False)]))
        rows.append(
            (
                say("Unit: {name}", name=name),
                bool(capture.line(line)[0]),
                capture.position_at(toggles_s[:600]),
            )
        )
    rows.reverse()

    def trace(row: int, high: bool, toggles_m: Floats) -> Series:
        levels = (np.arange(toggles_m.size + 1) + high) % 2
        x = np.concatenate([[start_m], toggles_m, [end_m]]) * 1e3
        return series("", x, row - 0.3 + 0.6 * np.append(levels, levels[-1]), "steps")

    return Chart(
        title=say("Bits and outputs: {label}", label=shown.label),
        x_label=_POSITION,
        y_label="",
        series=[trace(row, high, toggles_m) for row, (_, high, toggles_m) in enumerate(rows)],
        y_names=[*(name for name, _, _ in rows), ""],  # the empty row holds the crossings' labels
        marks=marks,
    )


def _crossings(drawing: Drawing, passes: list[DecodedPass]) -> Table:
    rows = Rows(
        [
            say("Crossing"),
            say("At (mm)"),
            say("Drawn"),
            say("Read"),
            say("Right"),
            say("Error (mm)"),
            say("Margin"),
            say("Unit's output"),
        ]
    )
    placed, held = [each.placed for each in passes], drawing.registers()
    for index, (label, x_mm) in enumerate(zip(drawing.labels(), drawing.line.crossings_mm, strict=True)):
        reads = [each[index] for each in placed if index in each]
        right = sum(read.register == held[index] for read in reads)
        rows.add(
            label,
            f"{x_mm:g}",
            held[index],
            ", ".join(sorted({read.register for read in reads})[:3]) or say("nothing"),
            say("{right} of {count}", right=right, count=len(passes)),
            cell(max((read.error_m * 1e3 for read in reads), key=abs, default=None), "+z.2f", ""),
            cell(min((read.margin(held[index][0]) for read in reads), default=None), ".2f", ""),
            ""
            if label not in drawing.addresses
            else say("wired")
            if label in drawing.outputs
            else say("not wired"),
            flagged=right < len(passes),
        )
    note = say("Error and margin are the worst of all the passes. A negative margin is a wrong bit.")
    return rows.table(say("The register at each crossing, newest bit first"), note)


def _passes(drawing: Drawing, passes: list[DecodedPass], counts: list[int]) -> Table:
    rows = Rows(
        [
            say("Gap (mm)"),
            say("Asked (m/s)"),
            say("At crossings (m/s)"),
            say("Count"),
            say("Bits, oldest first"),
            say("Faults"),
        ]
    )
    for each, count in zip(passes, counts, strict=True):
        speeds = [read.speed_m_s for read in each.reads]
        bits = "".join(str(read.crossing.bit) for read in each.reads)
        rows.add(
            f"{each.gap_mm:g}",
            f"{each.capture.notes['speed_m_s']:g}",
            say("{low:.2f} to {high:.2f}", low=min(speeds), high=max(speeds)) if speeds else "",
            say("{count} ({drawn} drawn)", count=len(each.reads), drawn=len(drawing.line.crossings_mm)),
            each.problem or (bits if len(bits) <= 32 else f"{bits[:31]}…"),
            count,
            flagged=count > 0,
        )
    unwired = say("The unit's count output is not wired, so it is not certified.")
    return rows.table(say("Passes"), "" if "count" in drawing.wiring.clocked else unwired)
