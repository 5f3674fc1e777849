"""Drawing a record's exhibits. Safe to call from any thread."""

import io
import logging
import re
import textwrap
import threading
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import date
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, MaxNLocator, NullLocator

from reports import disk
from reports.errors import NotUsable
from reports.glyphs import printable
from reports.languages.fonts import FAMILY, font_files
from reports.phrases import say
from reports.record import Chart, HeatMap, ReportItem, Table

WIDTH_IN = 7.0
MOST_TABLE_ROWS = 60
MOST_VECTOR_POINTS = 3000
FORMATS = ("png", "svg", "pdf")

_LINE_IN = 0.16
_CHARACTER_IN = 0.066
_RED = "#b3261e"
_GREY = "#5f6670"
# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#000000")
_DASHES = ("-", "--", ":", "-.")
_MARKERS = "osD^vPX"
_FALLBACK_FONTS = (FAMILY, "Microsoft YaHei", "Malgun Gothic")
_WIDE = re.compile("[\u2e80-\ud7a3\uff00-\uffef]")
# What a line may be broken between: a Latin word, or a character with the marks that must not begin a line.
_UNBROKEN = re.compile(r"[（「]*(?:[!-~]{1,24}|.)[、。，；：）」ーっゃゅょッャュョ]*")
_STYLE: Any = {
    "font.family": ["DejaVu Sans", "sans-serif"],
    "font.size": 8,
    "text.parse_math": False,
    "text.usetex": False,
    "svg.fonttype": "none",  # text stays text: searchable, and drawn with the reader's fonts
    "svg.hashsalt": "looprig",
    "axes.edgecolor": _GREY,
    "axes.linewidth": 0.6,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.limits": (-5, 7),
    "axes.axisbelow": True,
    "grid.color": "#e2e5e9",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.1,
}
_DRAWING = threading.Lock()  # matplotlib's settings and font cache belong to the whole process


def svg(exhibit: ReportItem, *, outlines: bool = False) -> str:
    """One `<svg>` element, with the exhibit's title and note. With `outlines`, its reader needs no font."""
    with _drawing():
        if outlines:
            matplotlib.rcParams["svg.fonttype"] = "path"
        if _WIDE.search(exhibit.model_dump_json()):  # or its text would be measured as empty boxes
            _add_own_fonts()
            matplotlib.rcParams["font.family"] = ["DejaVu Sans", FAMILY, "sans-serif"]
        image = io.StringIO()
        metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        _figure([exhibit], frozenset()).savefig(image, format="svg", dpi=150, metadata=metadata)
    text = image.getvalue()
    return text[text.index("<svg") :]


def save(exhibits: Sequence[ReportItem], path: Path | str) -> None:
    """Write the exhibits one below another, in the format that the file's extension names."""
    path = Path(path)
    kind = path.suffix.lower().lstrip(".")
    if kind not in FORMATS:
        raise NotUsable(f"Can't tell what kind of picture {path} should be. End it in .png, .svg or .pdf.")
    if not exhibits:
        raise NotUsable(f"There is nothing to plot in {path}.")
    with _drawing():
        missing = frozenset() if kind == "svg" else _choose_fonts(exhibits)
        figure = _figure(exhibits, missing)
        try:
            with disk.replacing(path) as scratch:
                figure.savefig(scratch, format=kind, dpi=min(150, 60000 / figure.get_figheight()))
        except OSError as error:
            raise NotUsable(f"Can't write {path}: {error.strerror}.") from error


@contextmanager
def _drawing() -> Iterator[None]:
    with _DRAWING, matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Glyph .* missing|Matplotlib currently does not|Data has no positive"
        )
        yield


@cache
def _add_own_fonts() -> None:
    for path in font_files():
        font_manager.fontManager.addfont(path)


def _width(text: str) -> float:
    """In Latin characters."""
    return sum(1.7 if unicodedata.east_asian_width(each) in "WF" else 1 for each in text)


def _wrap(text: str, width: int) -> list[str]:
    """Japanese has no spaces to break at."""
    if not _WIDE.search(text):
        return textwrap.wrap(text, width)
    lines = [""]
    for piece in _UNBROKEN.findall(text):
        if lines[-1] and _width(lines[-1] + piece) > width:
            lines.append("")
        lines[-1] += piece
    return [line.strip() for line in lines]


def _choose_fonts(exhibits: Sequence[ReportItem]) -> frozenset[str]:
    """Add the system's fonts to the style, and return the characters that even they lack."""
    _add_own_fonts()
    installed = set(font_manager.get_font_names())
    families = ["DejaVu Sans"]
    missing = {each for exhibit in exhibits for each in repr(exhibit) if not each.isascii()}
    for family in ("DejaVu Sans", *(name for name in _FALLBACK_FONTS if name in installed)):
        if missing and family not in families:
            families.append(family)
            # matplotlib would otherwise report each fallback that has no bold face.
            logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)
        font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties(family=[family])))
        missing = {each for each in missing if not font.get_char_index(ord(each))}
    matplotlib.rcParams["font.family"] = families
    return frozenset(missing)


def _figure(exhibits: Sequence[ReportItem], missing: frozenset[str]) -> Figure:
    panels = [_Panel(exhibit, missing) for exhibit in exhibits]
    top_in = sum(panel.height_in for panel in panels)
    figure = Figure(figsize=(WIDTH_IN, top_in), facecolor="white")
    for panel in panels:
        panel.draw(figure, top_in)
        top_in -= panel.height_in
    return figure


class _Panel:
    """One exhibit, laid out by arithmetic: matplotlib's layout engines would draw everything twice."""

    def __init__(self, exhibit: ReportItem, missing: frozenset[str]) -> None:
        self.exhibit = exhibit
        self.missing = missing
        self.title = _wrap(self.text(exhibit.title), 85) or [""]
        self.note = _wrap(self.text(exhibit.note), 118)
        self.labels: list[str] = []
        self.body_in = 1.6
        self.below_in = 0.45
        if isinstance(exhibit, Table):
            self.body_in = (min(len(exhibit.rows), MOST_TABLE_ROWS + 1) + 1) * _LINE_IN
            self.below_in = 0.1
        elif isinstance(exhibit, Chart):
            self.body_in = max(self.body_in, min(len(exhibit.y_names), 80) * _LINE_IN)
            if len(exhibit.series) > 1:
                self.labels = [
                    self.text(each.label, 70)
                    for at, each in enumerate(exhibit.series)
                    if _in_legend(exhibit, at)
                ]
        longest = max(map(_width, self.labels), default=0)
        self.legend_columns = max(1, int(6.2 / (0.45 + longest * _CHARACTER_IN)))
        legend_rows = -(-len(self.labels) // self.legend_columns)
        self.above_in = 0.14 + (len(self.title) + legend_rows) * _LINE_IN
        self.height_in = self.above_in + self.body_in + self.below_in + len(self.note) * 0.14

    def text(self, text: str, longest: int = 2000) -> str:
        text = printable(text, self.missing).replace("\n", " ")
        return text if len(text) <= longest else text[: longest - 1] + "…"

    def draw(self, figure: Figure, top_in: float) -> None:
        def write(x_in: float, y_in: float, text: str, **style: Any) -> None:
            figure.text(x_in / WIDTH_IN, y_in / figure.get_figheight(), text, va="baseline", **style)

        def axes(left_in: float, right_in: float) -> Axes:
            width, height = WIDTH_IN, figure.get_figheight()
            box = left_in / width, bottom_in / height, (right_in - left_in) / width, self.body_in / height
            return figure.add_axes(box)

        bottom_in = top_in - self.above_in - self.body_in
        for index, line in enumerate(self.title, 1):
            write(0.02, top_in - index * _LINE_IN, line, weight="bold", size=8.5)
        for index, line in enumerate(self.note):
            write(0.02, bottom_in - self.below_in - 0.08 - index * 0.14, line, size=7.5, color=_GREY)
        exhibit = self.exhibit
        if isinstance(exhibit, Chart):
            names = [self.text(name, 42) for name in exhibit.y_names]
            left_in = max(0.8, 0.4 + max(map(_width, names), default=0) * _CHARACTER_IN)
            self._chart(exhibit, axes(left_in, WIDTH_IN - 0.2), names)
        elif isinstance(exhibit, HeatMap):
            self._map(exhibit, axes(0.8, WIDTH_IN - 0.98), axes(WIDTH_IN - 0.88, WIDTH_IN - 0.76))
        else:
            for x_in, row, text, style in self._cells(exhibit):
                write(x_in, top_in - self.above_in - (row + 0.7) * _LINE_IN, text, **style)

    def _frame(self, exhibit: Chart | HeatMap, axes: Axes) -> None:
        # Fixed places spare matplotlib from measuring every tick label to find them.
        left_in, width_in = axes.get_position().x0 * WIDTH_IN, axes.get_position().width * WIDTH_IN
        axes.set_xlabel(self.text(exhibit.x_label, 90))
        axes.set_ylabel("\n".join(_wrap(self.text(exhibit.y_label, 56), 28)), va="top")
        axes.xaxis.set_label_coords(0.5, -0.25 / self.body_in)
        axes.yaxis.set_label_coords((0.03 - left_in) / width_in, 0.5)
        axes.set_title("", y=1)

    def _chart(self, chart: Chart, axes: Axes, names: list[str]) -> None:
        self._frame(chart, axes)
        axes.grid(True)
        handles = []
        for at, series in enumerate(chart.series):
            index = sum(each.backdrop == series.backdrop for each in chart.series[:at])
            count = min(len(series.x), len(series.y))
            style: dict[str, Any] = {"color": _COLOURS[index % len(_COLOURS)]}
            if series.style == "points" or count == 1:
                style |= {"linestyle": "none", "marker": _MARKERS[index % len(_MARKERS)]}
                style |= {"markersize": 3.5 if count < 150 else 2, "markeredgewidth": 0}
                style["rasterized"] = count > MOST_VECTOR_POINTS
            else:
                style["linestyle"] = _DASHES[index // len(_COLOURS) % len(_DASHES)]
                style["drawstyle"] = "steps-post" if series.style == "steps" else "default"
            if series.backdrop:
                style |= {"alpha": 0.28, "linewidth": 4, "markersize": 8, "zorder": 1.5}
            (line,) = axes.plot(series.x[:count], np.array(series.y[:count], float), **style)
            if series.filled:
                breaks = [-1, *(n for n in range(count) if series.y[n] is None), count]
                for piece in (slice(before + 1, after) for before, after in pairwise(breaks)):
                    axes.fill(series.x[piece], series.y[piece], color=style["color"], alpha=0.35, linewidth=0)
            if _in_legend(chart, at):
                handles.append(line)
        if names:
            axes.set_yticks(range(len(names)), names)
            axes.set_ylim(-0.6, len(names) - 0.4)
        elif chart.y_log:
            axes.set_yscale("log", nonpositive="mask")
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter(LogFormatter())
        else:
            axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
            axes.margins(y=0.12)
        if chart.x_dates:
            days = [round(x) for series in chart.series for x in series.x]
            ticks = range(min(days), max(days) + 1, (max(days) - min(days)) // 7 + 1)
            axes.set_xticks(ticks, [date.fromordinal(day).isoformat() for day in ticks])
            axes.set_xlim(min(days) - ticks.step / 2, max(days) + ticks.step / 2)
        elif all(float(x).is_integer() for series in chart.series for x in series.x):
            axes.xaxis.set_major_locator(MaxNLocator(9, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
        self._marks(chart, axes)
        if self.labels:
            options: dict[str, Any] = {
                "frameon": False,
                "borderpad": 0,
                "borderaxespad": 0.3,
                "fontsize": 7.5,
            }
            legend = axes.legend(
                handles,
                ["-"] * len(handles),  # matplotlib gives a meaning to labels that start with an underscore
                loc="lower right",
                bbox_to_anchor=(1, 1),
                ncols=self.legend_columns,
                columnspacing=1.2,
                handlelength=1.5,
                **options,
            )
            for entry, label in zip(legend.get_texts(), self.labels, strict=True):
                entry.set_text(label)

    def _marks(self, chart: Chart, axes: Axes) -> None:
        rule = {"x": axes.axvline, "y": axes.axhline}
        for mark in chart.marks:
            colour = _RED if mark.limit else _GREY
            if mark.failure:
                rule[mark.axis](mark.at, color=_RED, linewidth=9, alpha=0.2, zorder=1)
            rule[mark.axis](mark.at, color=colour, linewidth=0.8, linestyle="--" if mark.limit else ":")
            axes.update_datalim([(mark.at, mark.at)], updatex=mark.axis == "x", updatey=mark.axis == "y")
            if not mark.label:
                continue
            label = self.text(mark.label, 40) + " "
            style: dict[str, Any] = {"color": colour, "size": 7, "ha": "right", "clip_on": True}
            if mark.axis == "y":
                axes.text(1, mark.at, label, transform=axes.get_yaxis_transform(), va="bottom", **style)
            else:
                upright = 90 if _width(mark.label) > 3 else 0
                axes.text(
                    mark.at,
                    0.03 if mark.failure else 1 if upright else 0.985,
                    label,
                    transform=axes.get_xaxis_transform(),
                    va="bottom" if mark.failure else "top",
                    rotation=upright,
                    **style,
                )
        axes.autoscale_view()

    def _map(self, heat: HeatMap, axes: Axes, bar: Axes) -> None:
        self._frame(heat, axes)
        values = np.full((len(heat.y), len(heat.x)), np.nan)
        for row, given in zip(values, heat.values, strict=False):
            row[: len(given)] = np.array(given[: len(row)], float)
        if not np.isfinite(values).any():
            axes.text(0.5, 0.5, "–", transform=axes.transAxes, ha="center", color=_GREY)
            bar.set_axis_off()
            return
        across, up = np.argsort(heat.x), np.argsort(heat.y)
        reach = float(np.nanmax(np.abs(values))) or 1.0
        colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if heat.signed else {}
        mesh = axes.pcolormesh(
            _edges(np.array(heat.x)[across]),
            _edges(np.array(heat.y)[up]),
            values[np.ix_(up, across)],
            rasterized=True,
            **colours,
        )
        axes.set_facecolor("#c9ccd1")  # where there is no reading
        if len(heat.y) <= 8:
            axes.set_yticks(sorted(heat.y), [f"{y:.5g}" for y in sorted(heat.y)])
        bar.figure.colorbar(mesh, cax=bar, ticks=MaxNLocator(5))
        bar.yaxis.set_minor_locator(NullLocator())
        bar.set_ylabel("\n".join(_wrap(self.text(heat.value_label, 56), 28)), va="top")
        bar.yaxis.set_label_coords(5, 0.5)
        bar.set_title("", y=1)

    def _cells(self, table: Table) -> Iterator[tuple[float, int, str, dict[str, Any]]]:
        rows = [[self.text(cell) for cell in row] for row in (table.columns, *table.rows[:MOST_TABLE_ROWS])]
        widths = [
            2 + max(min(_width(row[column]), 60) for row in rows if column < len(row))
            for column in range(max(map(len, rows)))
        ]
        step_in = min(_CHARACTER_IN * 1.1, (WIDTH_IN - 0.1) / max(1, sum(widths)))
        size = 7.5 * step_in / (_CHARACTER_IN * 1.1)
        for index, row in enumerate(rows):
            flagged = index > 0 and index - 1 in table.flagged
            style = {"size": size, "color": _RED if flagged else "black"}
            style["weight"] = "bold" if flagged or index == 0 else "normal"
            for column, cell in enumerate(row):
                yield 0.02 + sum(widths[:column]) * step_in, index, self.text(cell, 60), style
        if len(table.rows) > MOST_TABLE_ROWS:
            yield (
                0.02,
                len(rows),
                say("and {count} more rows", count=len(table.rows) - MOST_TABLE_ROWS),
                {"color": _GREY},
            )


def _in_legend(chart: Chart, at: int) -> bool:
    """Backdrops that share a label share an entry."""
    series = chart.series[at]
    repeated = series.backdrop and any(each.label == series.label for each in chart.series[:at])
    return bool(series.label) and not repeated


def _edges(centres: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
    if len(centres) == 1:
        return np.array([centres[0] - 0.5, centres[0] + 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])
