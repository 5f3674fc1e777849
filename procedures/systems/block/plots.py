"""The certificate's plots of block detection."""

from collections.abc import Mapping, Sequence

import numpy as np

from fixtures.physics.field import Floats
from procedures.decoders.block import Flags
from procedures.metrology.measurement import MeasuredValue
from procedures.systems.block.journey import DecodedPass
from reports.record import Chart, Mark, Series

_POINTS = 300


def levels(journey: DecodedPass) -> Chart:
    capture, drawing = journey.capture, journey.drawing
    starts = np.arange(0, capture.time_s.size, max(1, capture.time_s.size // _POINTS))
    counts = np.diff(starts, append=capture.time_s.size)
    x = (np.add.reduceat(capture.position_m, starts) / counts * 1e3).round(1).tolist()
    sizes_mv = [np.add.reduceat(np.abs(emf_v), starts) / counts * 1e3 for emf_v in journey.emf_v]
    return Chart(
        title=f"What each receiver hears ({journey.label})",
        x_label="Carriage position (mm)",
        y_label="EMF in the cable (mV)",
        series=[
            Series(label=f"Block {n}", x=x, y=size.round(2).tolist()) for n, size in enumerate(sizes_mv, 1)
        ],
        marks=[
            Mark(axis="x", at=mm - drawing.vehicle.front.ahead_mm) for mm in drawing.track.boundaries_mm[1:-1]
        ],
        note=f"The check signal is {drawing.ground.check_mv:g} mV. It gives way to the echo "
        "as the front antenna reaches each boundary, which a vertical line marks.",
    )


def _bars(label: str, time_s: Floats, occupied: Sequence[Flags], offset: float) -> Series:
    x: list[float] = []
    y: list[float | None] = []
    for block, flags in enumerate(occupied):
        changes = np.flatnonzero(np.diff(flags.astype(np.int8), prepend=0, append=0))
        for begin_s, end_s in time_s[changes.clip(max=time_s.size - 1)].round(4).reshape(-1, 2)[:_POINTS]:
            x += [begin_s, end_s, end_s]
            y += [block + offset, block + offset, None]
    return Series(label=label, x=x, y=y)


def occupancy(journey: DecodedPass) -> Chart:
    capture = journey.capture
    return Chart(
        title=f"Occupancy ({journey.label})",
        x_label="Time (s)",
        y_label="",
        y_names=[f"Block {place}" for place in range(1, len(journey.lines) + 1)],
        series=[
            _bars("Vehicle, by the encoder", capture.slow_time_s, list(journey.intrusion_m > 0), -0.15),
            _bars("Reference decoder", capture.time_s, list(~journey.reference.clear), 0.0),
            _bars(
                "Unit's output", capture.slow_time_s, [~capture.line(line) for line in journey.lines], 0.15
            ),
        ],
        marks=[Mark(axis="x", at=float(t), label="fault") for t in capture.edges_s("fault_contact")[:1]],
        note="A bar means occupied. The unit's bar must cover the vehicle's.",
    )


def clearances(
    crossings: Sequence[tuple[DecodedPass, int]],
    leads: Sequence[MeasuredValue],
    lags: Sequence[MeasuredValue],
    limits: Mapping[str, tuple[float | None, float | None]],
) -> Chart:
    x = [round(journey.capture.notes["speed_m_s"], 3) for journey, _ in crossings]
    lines = {
        "least lead": limits["block_check_in_lead_min_mm"][0],
        "most lag": limits["block_check_out_lag_max_mm"][1],
    }
    return Chart(
        title="The body's distance from a block when its output changes",
        x_label="Speed (m/s)",
        y_label="Distance (mm)",
        series=[
            Series(label=label, x=x, y=[figure.value for figure in figures], style="points")
            for label, figures in (("Lead at check-in", leads), ("Lag at check-out", lags))
        ],
        marks=[
            Mark(axis="y", at=at, label=label, limit=True) for label, at in lines.items() if at is not None
        ],
        note="Every boundary at every gap. Below zero, an occupied block showed clear.",
    )
