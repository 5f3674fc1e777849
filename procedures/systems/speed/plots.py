"""The charts of `speed`."""

from collections.abc import Mapping, Sequence

import numpy as np

from fixtures.systems.speed.drawing import LOOPS
from procedures.framework.plotting import (
    POSITION_AXIS,
    along_track,
    chart,
    limit_marks,
    position_marks,
    scaled_to,
    scatter,
)
from procedures.systems.speed.config import Config
from procedures.systems.speed.decoding import DecodedPass, by_setup, discriminated, is_forward
from reports.phrases import say
from reports.record import Chart, Mark, ReportItem

LINE_NAMES = {
    "crossed": say("crossed"),
    "uncrossed": say("uncrossed"),
    "first_loop": say("first loop"),
    "second_loop": say("second loop"),
}


def speed_errors(passes: Sequence[DecodedPass], limit: float | None) -> list[ReportItem]:
    traces = [
        scatter(label, ((each.capture.notes["to_m"][1] * 1e3, each.signed_error_pct) for each in group))
        for label, group in by_setup(passes).items()
    ]
    note = say("Each point is one moved pass, timed over the distance between the predicted nulls.")
    errors = chart(
        say("Speed error against the encoder"),
        say("Gap (mm)"),
        say("Error (%)"),
        traces,
        limit_marks(limit, (1, -1)),
        note,
    )
    return [errors] if any(each.reference for each in passes) else []


def discriminated_signal(config: Config, passes: Sequence[DecodedPass]) -> list[ReportItem]:
    """The first setup's discriminated signal at each gap."""
    by_gap = {
        each.capture.notes["to_m"][1]: each.capture
        for each in reversed(passes)
        if each.setup == passes[0].setup and each.reference
    }
    traces = []
    for gap_m, capture in sorted(by_gap.items()):
        signal_mv = discriminated(capture).real * 1e3
        onward = slice(None, None, 1 if is_forward(capture) else -1)
        signal_mv, label = signal_mv[onward], say("gap {gap_mm:g} mm", gap_mm=gap_m * 1e3)
        traces.append(along_track(label, capture.position_m[onward], signal_mv * np.sign(signal_mv[0])))
        drawn_h = config.drawing.coupling_h("crossed", np.array(traces[-1].x) / 1e3, gap_m)
        traces.append(scaled_to(traces[-1], drawn_h))
    marks = position_marks(
        {say("crossing {number}", number=n): x for n, x in enumerate(config.drawing.crossings_m, 1)}
    )
    title = say("f2 against its reference, {setup}", setup=passes[0].setup.label)
    return [chart(title, POSITION_AXIS, say("In-phase signal (mV)"), traces, marks)] if traces else []


def changing_levels(shown: DecodedPass, threshold_v: float) -> Chart:
    capture = shown.capture
    traces = [
        along_track(LINE_NAMES[line], capture.position_m, np.abs(capture.phasor(line, 0)) * 1e3)
        for line in ("crossed", *LOOPS)
    ]
    marks = [Mark(axis="y", at=threshold_v * 1e3, label=say("threshold"))]
    note = say(
        "{label}. The nulls stay put, but the loops' flanks slide along the threshold.", label=shown.label
    )
    return chart(
        say("Level of f2 while the gap changes"), POSITION_AXIS, say("Level (mV peak)"), traces, marks, note
    )


def lateness(points: Mapping[str, Sequence[tuple[float, float | None]]], limit: float | None) -> Chart:
    """`points` has, for each setup's label, pairs of a speed in km/h and the DUT's delay as travel in mm."""
    traces = [scatter(label, pairs) for label, pairs in points.items()]
    title = say("How late the unit answers: played passes")
    return chart(
        title,
        say("Speed at full scale (km/h)"),
        say("Travel on the test track (mm)"),
        traces,
        limit_marks(limit),
    )
