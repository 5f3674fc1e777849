"""The charts of `block`."""

from collections.abc import Sequence

import numpy as np

from fixtures.physics.field import Floats
from procedures.decoders.block import Flags
from procedures.framework.plotting import as_drawn, chart, limit_marks, scatter, series
from procedures.framework.step import StepData
from procedures.metrology.measurement import MeasuredValue
from procedures.systems.block.decoding import DecodedPass
from reports.phrases import say
from reports.record import Chart, Mark, Series

_POINTS = 300


def levels(decoded: DecodedPass) -> Chart:
    capture, drawing = decoded.capture, decoded.drawing
    starts = np.arange(0, capture.time_s.size, max(1, capture.time_s.size // _POINTS))
    counts = np.diff(starts, append=capture.time_s.size)
    x = (np.add.reduceat(capture.position_m, starts) / counts * 1e3).round(1).tolist()
    sizes_mv = [np.add.reduceat(np.abs(emf_v), starts) / counts * 1e3 for emf_v in decoded.emf_v]
    traces = [series(say("Block {block}", block=n), x, size.round(2)) for n, size in enumerate(sizes_mv, 1)]
    for block in range(drawing.count):
        berth_m = np.linspace(*drawing.berth_m(block), 60 if drawing.leaky_cable else 8)
        drawn_mv = [1e3 * drawing.echo_v(block, at_m, capture.notes["gap_mm"] / 1e3) for at_m in berth_m]
        traces.append(as_drawn(berth_m * 1e3, drawn_mv, say("Echo as drawn")))
    marks = [
        Mark(axis="x", at=mm - drawing.vehicle.front.ahead_mm) for mm in drawing.track.boundaries_mm[1:-1]
    ]
    note = say(
        "The check signal is {check_mv:g} mV. It gives way to the echo "
        "as the front antenna reaches each boundary, which a vertical line marks.",
        check_mv=drawing.ground.check_mv,
    )
    title = say("What each receiver hears ({journey})", journey=decoded.label)
    return chart(title, say("Carriage position (mm)"), say("EMF in the cable (mV)"), traces, marks, note)


def _bars(label: str, time_s: Floats, occupied: Sequence[Flags], offset: float) -> Series:
    """A horizontal bar on each block's row for every spell in which the block is occupied."""
    x: list[float] = []
    y: list[float | None] = []
    for block, flags in enumerate(occupied):
        changes = np.flatnonzero(np.diff(flags.astype(np.int8), prepend=0, append=0))
        for begin_s, end_s in time_s[changes.clip(max=time_s.size - 1)].round(4).reshape(-1, 2)[:_POINTS]:
            x += [begin_s, end_s, end_s]
            y += [block + offset, block + offset, None]
    return Series(label=label, x=x, y=y)


def occupancy(decoded: DecodedPass) -> Chart:
    capture = decoded.capture
    return Chart(
        title=say("Occupancy ({journey})", journey=decoded.label),
        x_label=say("Time (s)"),
        y_label="",
        y_names=[say("Block {block}", block=place) for place in range(1, len(decoded.lines) + 1)],
        series=[
            _bars(say("Vehicle, by the encoder"), capture.slow_time_s, list(decoded.intrusion_m > 0), -0.15),
            _bars(say("Reference decoder"), capture.time_s, list(~decoded.reference.clear), 0.0),
            _bars(say("Unit's output"), capture.slow_time_s, [~capture.line(n) for n in decoded.lines], 0.15),
        ],
        marks=[Mark(axis="x", at=float(t), label=say("fault")) for t in capture.edges_s("fault_contact")[:1]],
        note=say("A bar means occupied. The unit's bar must cover the vehicle's."),
    )


def clearances(
    passes: Sequence[DecodedPass],
    leads: Sequence[MeasuredValue],
    lags: Sequence[MeasuredValue],
    data: StepData,
) -> Chart:
    """The three sequences have one entry for each crossing of a boundary."""
    speeds = [round(each.capture.notes["speed_m_s"], 3) for each in passes]
    traces = [
        scatter(label, zip(speeds, (each.value for each in distances), strict=True))
        for label, distances in ((say("Lead at check-in"), leads), (say("Lag at check-out"), lags))
    ]
    marks = limit_marks(data.limits["block_check_in_lead_min_mm"][0], label=say("least lead"))
    marks += limit_marks(data.limits["block_check_out_lag_max_mm"][1], label=say("most lag"))
    title = say("The body's distance from a block when its output changes")
    note = say("Every boundary at every gap. Below zero, an occupied block showed clear.")
    return chart(title, say("Speed (m/s)"), say("Distance (mm)"), traces, marks, note)
