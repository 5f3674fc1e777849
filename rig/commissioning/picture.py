"""A fixture from above, and the signal that its drawing predicts."""

from fixtures.files.fixture import Fixture
from procedures.framework.plotting import series
from reports.record import Chart, Mark, Series

_TRACK = "Position along the track (mm)"
_MOST_MARKS = 40


def fixture_charts(fixture: Fixture, gap_m: float) -> list[Chart]:
    outline = fixture.outline()
    position_m, couplings_h = fixture.predicted(gap_m)
    # An unseen series across both charts gives them one scale, so that each null lies under its crossing.
    reach_m = [float(x) for path in outline.wires.values() for x in path[:, 0]] + position_m.tolist()
    span = Series(label="", x=[min(reach_m) * 1e3, max(reach_m) * 1e3], y=[None, None])
    marks = [Mark(axis="x", at=at_m * 1e3, label=label) for label, at_m in outline.marks_m.items()]
    marks = marks[:: len(marks) // _MOST_MARKS + 1]
    wires = [series(label, path[:, 0] * 1e3, path[:, 1] * 1e3) for label, path in outline.wires.items()]
    if outline.breaks_m:
        along, across = zip(*((x * 1e3, y * 1e3) for x, y in outline.breaks_m.values()), strict=True)
        wires.append(series("opened by a relay", along, across, "points"))
    signals = [series(label, position_m * 1e3, henries * 1e9) for label, henries in couplings_h.items()]
    return [
        Chart(
            title=f"{fixture.name}, from above",
            x_label=_TRACK,
            y_label="Across (mm)",
            series=[*wires, span],
            marks=marks,
        ),
        Chart(
            title=f"Predicted signal at a gap of {gap_m * 1e3:g} mm",
            x_label=_TRACK,
            y_label="Coupling (nH)",
            series=[*signals, span],
            marks=marks,
            note="A change of sign is a reversal of phase. At 30 kHz, 100 nH gives 18.8 mV for each ampere, "
            "before any amplifier.",
        ),
    ][: 2 if signals else 1]
