"""The charts and the longer tables of `three-wire`."""

from collections.abc import Iterator

import numpy as np

from fixtures.systems.three_wire.drawing import GROUND_OUTPUTS, TONES, VEHICLE_OUTPUTS
from procedures.framework.plotting import POSITION_AXIS, as_drawn, chart, limit_marks, position_marks, series
from procedures.systems.three_wire.decoding import ToneTimeline
from procedures.systems.three_wire.laboratory import COUPLINGS, SWEPT_TONE
from procedures.systems.three_wire.settings import BREAKS, Config
from procedures.systems.three_wire.transfers import SPOTS, STATES, Spot, Transfers
from procedures.systems.three_wire.wording import END, SILENCE
from reports.fixture_words import part_name
from reports.phrases import say
from reports.record import Chart, Mark, Series, Table


def tone_key(config: Config) -> Table:
    meanings = {
        "f01": say("wire 1 broken"),
        "f02": say("wire 1' broken"),
        "fa": say("absent: the section is empty"),
    }
    return Table(
        title=say("Key to the tones and outputs"),
        columns=[
            say("Tone"),
            say("Frequency (kHz)"),
            say("Meaning"),
            say("Ground's output"),
            say("Vehicle's output"),
        ],
        rows=[
            [
                tone,
                f"{hz / 1e3:g}",
                meanings.get(tone, say("information: the section is occupied")),
                GROUND_OUTPUTS[tone],
                VEHICLE_OUTPUTS.get(tone, say("none")),
            ]
            for tone, hz in config.drawing.tones_hz.items()
        ],
        note=say(
            "Wires 1 and 1' are the outer wires, and wire 2 the centre one. Silence means a broken wire 2. "
            "A permissive tone is fa or an information tone. The sender is the end that selects the information tone."
        ),
    )


def transfer_table(measured: Transfers) -> Table:
    def transfer(state: str, path: tuple[int, int], tone: str) -> str:
        if Spot(state, path[0], tone) not in SPOTS:
            return ""
        value = measured.at(state, path, tone)
        return f"{value.db:.1f} / {value.degrees:.0f}°"

    paths = [
        *(("empty", path) for path in ((3, 4), (7, 6), (3, 12), (13, 4))),
        *((state, (3, 4)) for state in ("break_1", "break_1p")),
        *(("occupied", path) for path in COUPLINGS),
    ]
    return Table(
        title=say("Transfers with the amplifiers off, in dB and degrees"),
        columns=[say("Path"), *TONES],
        rows=[
            [
                say("{from_port} to {to_port}, {state}", from_port=p[0], to_port=p[1], state=STATES[s]),
                *(transfer(s, p, tone) for tone in TONES),
            ]
            for s, p in paths
        ],
        note=say(
            "Transformers 3 and 4 are at the near end, 12 and 13 at the far end. Coil 6 is crossed and coil 7 "
            "plain. Occupied means mid-section at a gap of {gap_mm:g} mm.",
            gap_mm=measured.config.settings.gaps_mm[0],
        ),
    )


def coupling_charts(measured: Transfers) -> Iterator[Chart]:
    config = measured.config
    marks = position_marks({part_name(end): x_m for end, x_m in config.drawing.outline().marks_m.items()})
    marks += limit_marks(measured.data.limits["coupling_loss_max_db"][1], (-1,))
    note = say(
        "At {khz:g} kHz. The limit is for gaps up to {gap_mm:g} mm; every gap is also judged against the drawing.",
        khz=config.drawing.tones_hz[SWEPT_TONE] / 1e3,
        gap_mm=max(config.settings.gaps_mm),
    )
    titles = (
        say("Coupling from the line to the crossed coil"),
        say("Coupling from the plain coil to the line"),
    )
    for path, title in zip(COUPLINGS, titles, strict=True):
        traces = []
        for gap_m in config.swept_gaps_m:
            seen = measured.along(gap_m, path)
            levels = [round(value.db, 2) if value.relative_noise < 0.1 else np.nan for value in seen.values()]
            traces.append(
                series(
                    say("gap {gap_mm:g} mm", gap_mm=gap_m * 1e3), [round(x * 1e3, 1) for x in seen], levels
                )
            )
            drawn = config.drawing.transfer(path, config.drawing.tones_hz[SWEPT_TONE], list(seen), gap_m)
            drawn_db = 20 * np.log10(np.abs(drawn) + 1e-12)
            traces.append(
                as_drawn(traces[-1].x, np.where(np.isnan(levels) & (drawn_db < -80), np.nan, drawn_db))
            )
        yield chart(
            say("{title} ({from_port} to {to_port})", title=title, from_port=path[0], to_port=path[1]),
            POSITION_AXIS,
            say("Transfer (dB)"),
            traces,
            marks,
            note,
        )


def tone_chart(timeline: ToneTimeline) -> Chart:
    config, capture, names = timeline.config, timeline.capture, [SILENCE, *TONES]
    x = [round(segment.start_s, 4) for segment in timeline.segments] + [round(timeline.segments[-1].end_s, 4)]
    y: list[float | None] = [names.index(segment.tone or SILENCE) for segment in timeline.segments]
    inside_s = timeline.time_s[config.depth_m(capture.carriage_m) > 0]
    opened_s = timeline.contacts_s(rising=True, count=len(config.settings.breaks))
    events = {
        say("entry"): inside_s[0],
        **{BREAKS[name].title: at_s for name, at_s in zip(config.settings.breaks, opened_s, strict=True)},
        say("exit"): inside_s[-1],
    }
    return Chart(
        title=say("Tone against time"),
        x_label=say("Time (s)"),
        y_label=say("Tone"),
        series=[Series(label=say("heard at the ground station"), x=x, y=[*y, y[-1]], style="steps")],
        marks=[Mark(axis="x", at=float(np.round(at_s, 4)), label=label) for label, at_s in events.items()],
        y_names=names,
        note=say(
            "The {sender} sends {tone}. The vehicle enters, waits at "
            "mid-section while each break is made and mended, and leaves.",
            sender=END[capture.notes["sender"]],
            tone=capture.notes["tone"],
        ),
    )
