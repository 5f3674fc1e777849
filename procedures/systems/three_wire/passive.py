"""The line and the coils, driven at a low level with the unit's amplifiers off."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from fixtures.systems.three_wire.drawing import (
    DRIVEN_PORTS,
    GROUND_OUTPUTS,
    INFORMATION,
    PORT_SIGNALS,
    TONES,
    VEHICLE_OUTPUTS,
)
from instruments.roles import Move, Sine
from procedures.acquisition.session import Session
from procedures.framework.step import FunctionStep, Step, StepData, StepResult
from procedures.metrology.accuracy import rectangular
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec
from procedures.metrology.worst_case import largest, smallest
from procedures.systems.three_wire.ratios import DWELL_S, Ratio, listen, ratio
from procedures.systems.three_wire.settings import Setup
from reports.record import Chart, Mark, Series, Table

QUANTITIES = (
    MeasurementSpec("mode_isolation_min_db", "Isolation between the line's modes", "dB"),
    MeasurementSpec("coil_isolation_min_db", "Isolation between the vehicle's coils", "dB"),
    MeasurementSpec("through_loss_max_db", "Loss from end to end of the line", "dB"),
    MeasurementSpec("coupling_loss_max_db", "Loss between a coil and the line, at the working gaps", "dB"),
    MeasurementSpec("coupling_error_max_db", "Coil-to-line coupling against the drawing", "dB"),
    MeasurementSpec("transfer_phase_error_max_deg", "Phase of the line's transfers against the drawing", "°"),
)

COUPLINGS = ((3, 6), (7, 4))
SWEPT_TONE = INFORMATION[1]
# The line's states: the break relay that is energised, if any, and how to say it.
STATES = {"empty": "empty", "break_1": "wire 1 open", "break_1p": "wire 1' open", "occupied": "occupied"}
_BIN_M = 0.025
_S21 = Ratio(2)  # a matched port has half of `source` on it


class Spot(NamedTuple):
    """One capture at rest."""

    state: str
    port: int
    tone: str

    @property
    def name(self) -> str:
        return f"driven/{self.state}/{self.port}/{self.tone}"


_SPOTS = (
    *(Spot("empty", 3, tone) for tone in TONES),
    Spot("empty", 13, "fa"),
    *(Spot("empty", 7, tone) for tone in INFORMATION),
    *(Spot(state, 3, tone) for state in ("break_1", "break_1p") for tone in TONES[:-1]),
    *(Spot("occupied", port, tone) for port, _ in COUPLINGS for tone in INFORMATION),
)


def stage(setup: Setup) -> Step:
    captures = len(_SPOTS) + len(COUPLINGS) * len(setup.swept_gaps_m)
    acquire, judge = partial(_acquire, setup), partial(_judge, setup)
    return FunctionStep("Line and coils at low drive", QUANTITIES, acquire, judge, captures, gate=True)


def _position_m(setup: Setup, state: str) -> float:
    return setup.middle_m if state == "occupied" else setup.outside_m[0]


def _acquire(setup: Setup, session: Session) -> None:
    drive_v, tones_hz = setup.settings.drive_v, setup.drawing.tones_hz
    signals = dict.fromkeys(PORT_SIGNALS.values(), drive_v)

    def route(port: int, state: str = "") -> None:
        relays = {f"drive_{each}": each == port for each in DRIVEN_PORTS}
        session.switch(relays | {relay: relay == state for relay in ("break_1", "break_1p")})

    for spot in _SPOTS:
        session.goto(_position_m(setup, spot.state), setup.gaps_m[0])
        route(spot.port, spot.state)
        session.play(Sine(tones_hz[spot.tone], drive_v))
        with session.capture(spot.name, listen(setup, signals, tones_hz[spot.tone])) as recorder:
            recorder.wait(DWELL_S)

    swept_hz = tones_hz[SWEPT_TONE]
    session.play(Sine(swept_hz, drive_v))
    for gap_m in setup.swept_gaps_m:
        session.goto(setup.outside_m[0], gap_m)
        for (port, to), end_m in zip(COUPLINGS, reversed(setup.outside_m), strict=True):
            route(port)
            heard = listen(setup, {PORT_SIGNALS[to]: drive_v}, swept_hz)
            with session.capture(f"coupling/{gap_m * 1e3:g}/{port}", heard) as recorder:
                recorder.travel(Move(end_m, gap_m, setup.settings.speed_m_s))


@dataclass(frozen=True)
class Transfers:
    """The S21 that this stage's captures show."""

    setup: Setup
    evidence: StepData

    def at(self, state: str, path: tuple[int, int], tone: str) -> Ratio:
        capture = self.evidence.captures[Spot(state, path[0], tone).name]
        return _S21 * ratio(self.setup, capture, PORT_SIGNALS[path[1]])

    def along(self, gap_m: float, path: tuple[int, int], *, inside: bool = True) -> dict[float, Ratio]:
        """At `SWEPT_TONE`, by position: in the section's tested length, or on the whole track."""
        capture = self.evidence.captures[f"coupling/{gap_m * 1e3:g}/{path[0]}"]
        first_m, last_m = self.setup.inside_m if inside else self.setup.outside_m
        width_m = max(_BIN_M, 20 * self.setup.settings.speed_m_s / capture.rate_hz, (last_m - first_m) / 200)
        edges_m = np.linspace(first_m, last_m, max(1, round((last_m - first_m) / width_m)) + 1)
        bins = np.digitize(capture.position_m, edges_m)
        return {
            float(edges_m[n - 1 : n + 1].mean()): _S21
            * ratio(self.setup, capture, PORT_SIGNALS[path[1]], bins == n)
            for n in range(1, edges_m.size)
        }

    @cached_property
    def round_trips(self) -> dict[tuple[float, float], Ratio]:
        """The product of both couplings at `SWEPT_TONE`, by position and gap."""
        products: dict[tuple[float, float], Ratio] = {}
        for gap_m in self.setup.swept_gaps_m:
            down, up = (self.along(gap_m, path) for path in COUPLINGS)
            products |= {(x, gap_m): down[x] * up[x] for x in down}
        return products


def _judge(setup: Setup, evidence: StepData) -> StepResult:
    measured, tolerances, drawing = Transfers(setup, evidence), evidence.accuracy, setup.drawing

    def words(state: str, path: tuple[int, int], tone: str) -> str:
        return f"{path[0]} to {path[1]} at {drawing.tones_hz[tone] / 1e3:g} kHz, {STATES[state]}"

    def losses(path: tuple[int, int], tones: tuple[str, ...]) -> list[MeasuredValue]:
        return [
            measured.at("empty", path, t).decibels(tolerances, words("empty", path, t), sign=-1)
            for t in tones
        ]

    def phase_error(state: str, path: tuple[int, int], tone: str) -> MeasuredValue:
        where = _position_m(setup, state), setup.gaps_m[0]
        drawn = Ratio(complex(drawing.transfer(path, drawing.tones_hz[tone], *where, [state])))
        return (measured.at(state, path, tone) / drawn).phase_error(tolerances, words(state, path, tone))

    phases = [
        *(phase_error("empty", path, "fa") for path in ((3, 12), (13, 4))),
        *(phase_error(spot.state, (3, 4), spot.tone) for spot in _SPOTS if spot.state.startswith("break")),
        *(phase_error("occupied", path, tone) for path in COUPLINGS for tone in INFORMATION),
    ]
    gaps_m, loss, error, swept_phases = zip(*_couplings(measured), strict=True)
    figures = {
        "mode_isolation_min_db": smallest(losses((3, 4), TONES)),
        "coil_isolation_min_db": smallest(losses((7, 6), INFORMATION)),
        "through_loss_max_db": largest(losses((3, 12), TONES) + losses((13, 4), ("fa",))),
        "coupling_loss_max_db": largest(
            each for gap_m, each in zip(gaps_m, loss, strict=True) if gap_m in setup.gaps_m
        ),
        "coupling_error_max_db": largest(error),
        "transfer_phase_error_max_deg": largest([*phases, *swept_phases]),
    }
    return StepResult(figures, [_key(setup), _table(measured), *_charts(measured)])


def _couplings(measured: Transfers) -> Iterator[tuple[float, MeasuredValue, MeasuredValue, MeasuredValue]]:
    """At each place: the gap, the loss, and the errors of size and of phase against the drawing."""
    setup, tolerances = measured.setup, measured.evidence.accuracy
    swept_hz = setup.drawing.tones_hz[SWEPT_TONE]
    for gap_m in setup.swept_gaps_m:
        for path in COUPLINGS:
            seen = measured.along(gap_m, path)
            drawn, higher = (
                setup.drawing.transfer(path, swept_hz, list(seen), gap)
                for gap in (gap_m, gap_m + tolerances.gap_mm / 1e3)
            )
            for (x, value), expected, shift in zip(seen.items(), drawn, higher / drawn, strict=True):
                where = f"{path[0]} to {path[1]} at {x * 1e3:.0f} mm, gap {gap_m * 1e3:g} mm"
                gap = {"gap": rectangular(Ratio(shift).db)}
                apart = value / Ratio(complex(expected))
                yield (
                    gap_m,
                    value.decibels(tolerances, where, sign=-1, position_m=x, more=gap),
                    apart.decibels(tolerances, where, sign=-1 if apart.db < 0 else 1, position_m=x, more=gap),
                    apart.phase_error(tolerances, where, x),
                )


def _key(setup: Setup) -> Table:
    meanings = {"f01": "wire 1 broken", "f02": "wire 1' broken", "fa": "absent: the section is empty"}
    return Table(
        title="Key to the tones and outputs",
        columns=["Tone", "Frequency (kHz)", "Meaning", "Ground's output", "Vehicle's output"],
        rows=[
            [
                tone,
                f"{hz / 1e3:g}",
                meanings.get(tone, "information: the section is occupied"),
                GROUND_OUTPUTS[tone],
                VEHICLE_OUTPUTS.get(tone, "none"),
            ]
            for tone, hz in setup.drawing.tones_hz.items()
        ],
        note="Wires 1 and 1' are the outer wires, and wire 2 the centre one. Silence means a broken wire 2. "
        "A permissive tone is fa or an information tone. The sender is the end that selects the information tone.",
    )


def _table(measured: Transfers) -> Table:
    def cell(state: str, path: tuple[int, int], tone: str) -> str:
        if Spot(state, path[0], tone) not in _SPOTS:
            return ""
        value = measured.at(state, path, tone)
        return f"{value.db:.1f} / {value.degrees:.0f}°"

    paths = [
        *(("empty", path) for path in ((3, 4), (7, 6), (3, 12), (13, 4))),
        *((state, (3, 4)) for state in ("break_1", "break_1p")),
        *(("occupied", path) for path in COUPLINGS),
    ]
    return Table(
        title="Transfers with the amplifiers off, in dB and degrees",
        columns=["Path", *TONES],
        rows=[[f"{p[0]} to {p[1]}, {STATES[s]}", *(cell(s, p, tone) for tone in TONES)] for s, p in paths],
        note="Transformers 3 and 4 are at the near end, 12 and 13 at the far end. Coil 6 is crossed and coil 7 "
        f"plain. Occupied means mid-section at a gap of {measured.setup.settings.gaps_mm[0]:g} mm.",
    )


def _charts(measured: Transfers) -> Iterator[Chart]:
    setup = measured.setup
    marks = [Mark(axis="x", at=x * 1e3, label=end) for end, x in setup.drawing.outline().marks_m.items()]
    most_db = measured.evidence.limits["coupling_loss_max_db"][1]
    if most_db is not None:
        marks.append(Mark(axis="y", at=-most_db, label="limit", limit=True))
    for path, title in zip(
        COUPLINGS, ("the line to the crossed coil", "the plain coil to the line"), strict=True
    ):
        series = []
        for gap_m in setup.swept_gaps_m:
            seen = measured.along(gap_m, path, inside=False)
            series.append(
                Series(
                    label=f"gap {gap_m * 1e3:g} mm",
                    x=[round(x * 1e3, 1) for x in seen],
                    y=[round(value.db, 2) if value.relative_noise < 0.1 else None for value in seen.values()],
                )
            )
        yield Chart(
            title=f"Coupling from {title} ({path[0]} to {path[1]})",
            x_label="Position (mm)",
            y_label="Transfer (dB)",
            series=series,
            marks=marks,
            note=f"At {setup.drawing.tones_hz[SWEPT_TONE] / 1e3:g} kHz. "
            f"Judged from {setup.inside_m[0] * 1e3:g} to {setup.inside_m[1] * 1e3:g} mm. The limit is for "
            f"gaps up to {max(setup.settings.gaps_mm):g} mm; every gap is also judged against the drawing.",
        )
