"""A picture of the demodulated signal, of one size however long the recording is."""

from typing import TYPE_CHECKING

import numpy as np

from fixtures.physics.field import Floats

if TYPE_CHECKING:
    from reports.record import Chart

_BINS = 1500
_MOST_LABELS = 40
_MOST_EVENTS = 2000


class Trace:
    def __init__(self, start_s: float, end_s: float) -> None:
        self._edges_s = np.linspace(start_s, end_s, _BINS + 1)
        self._means: dict[str, Floats] = {}
        self._covered = np.zeros(_BINS, bool)

    def add(self, label: str, time_s: Floats, values: Floats) -> None:
        means = self._means.setdefault(label, np.full(_BINS, np.nan))
        bounds = np.searchsorted(time_s, self._edges_s)
        filled = np.flatnonzero(np.diff(bounds))
        if len(filled):
            sums = np.add.reduceat(values[: bounds[filled[-1] + 1]], bounds[filled])
            means[filled] = sums / np.diff(bounds)[filled]
            self._covered[filled[0] : filled[-1] + 1] = True

    def chart(self, title: str, y_label: str, events: list[tuple[float, str]], note: str) -> "Chart":
        from procedures.framework.plotting import series
        from reports.record import Chart, Mark, Series

        time_s = (self._edges_s[1:] + self._edges_s[:-1]) / 2
        # A short capture has fewer outputs than bins. Only a gap should break the line.
        shown = [(label, means, ~(np.isnan(means) & self._covered)) for label, means in self._means.items()]
        lines = [series(label, time_s[kept], means[kept]) for label, means, kept in shown]
        marks = [Mark(axis="x", at=at_s, label=label) for at_s, label in events[: _MOST_LABELS + 1]]
        if len(marks) > _MOST_LABELS:
            some = [at_s for at_s, _ in events[:: -(-len(events) // _MOST_EVENTS)]]
            lines.append(Series(label="found", x=some, y=[0.0] * len(some), style="points"))
            marks = []
        return Chart(
            title=title,
            x_label="Time from the first sample (s)",
            y_label=y_label,
            series=lines,
            marks=marks,
            note=note,
        )
