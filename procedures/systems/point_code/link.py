"""The data link's figures: levels, bit errors with their confidence bound, and frames."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fixtures.systems.point_code import Drawing
from procedures.acquisition.capture import Capture
from procedures.decoders import dpsk
from procedures.decoders.start_stop import first_rest, unframed
from procedures.framework.plotting import series
from procedures.framework.step import StepData, StepResult
from procedures.metrology.accuracy import BenchAccuracy, rectangular
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec
from procedures.metrology.stretch_level import level_error_db
from procedures.metrology.worst_case import largest
from procedures.systems.point_code import speeds, transmission
from procedures.systems.point_code.passes import Settings
from reports.record import Chart, ReportItem, Table

DATA_LEVEL = MeasurementSpec("data_level_error_db", "Data carrier's level against the drawing", "dB")
CODE_LEVEL = MeasurementSpec("code_level_error_db", "Code carrier's level against the drawing", "dB")
BOUNDS = {
    phases: MeasurementSpec(
        f"data_error_bound_{phases}_phase", f"Bit error rate at 95 % confidence, {phases}-phase"
    )
    for phases in (2, 4, 8)
}
FRAMES = MeasurementSpec("data_frames_lost_pct", "Frames lost or wrong", "%")
QUANTITIES = (DATA_LEVEL, CODE_LEVEL, *BOUNDS.values(), FRAMES)

_CONFIDENCE = 0.95
_POINTS_SHOWN = 300


def quantities(drawing: Drawing) -> tuple[MeasurementSpec, ...]:
    return (DATA_LEVEL, CODE_LEVEL, *(BOUNDS[phases] for phases in drawing.phases), FRAMES)


def error_bound(errors: int, bits: int) -> float:
    """The upper Clopper-Pearson bound on the error rate.

    One noisy symbol can spoil the steps on both sides of it, so bits and errors are counted in pairs.
    """
    from scipy.special import betaincinv

    events, trials = math.ceil(errors / 2), bits // 2
    return float(betaincinv(events + 1, trials - events, _CONFIDENCE)) if events < trials else 1.0


@dataclass(frozen=True, eq=False)
class _Reception:
    phases: int
    bits: int
    wrong_m: list[float]  # where each bit error fell
    frames: int
    frames_lost: int
    steps: dpsk.Phasors

    @property
    def bound(self) -> float:
        return error_bound(len(self.wrong_m), self.bits)


def _receive(drawing: Drawing, capture: Capture) -> _Reception:
    phases, moving = capture.notes["phases"], capture.time_s >= capture.event_s("set off")
    received = dpsk.demodulate(
        capture.phasor(drawing.signals[0])[moving], capture.rate_hz, drawing.baud, phases
    )
    wrong = dpsk.errors(received.bits, transmission.message(phases), phases)
    wrong_s = (
        capture.time_s[moving][0] + received.time_s[np.flatnonzero(wrong) // dpsk.bits_per_symbol(phases)]
    )
    sent = received.bits ^ wrong
    start = first_rest(sent)
    due, came = ({}, {}) if start is None else (unframed(sent[start:]), unframed(received.bits[start:]))
    lost = sum(came.get(index) != byte for index, byte in due.items())
    return _Reception(
        phases, wrong.size, capture.position_at(wrong_s).tolist(), len(due), lost, received.steps
    )


def judge(settings: Settings, drawing: Drawing, evidence: StepData) -> StepResult:
    captures = evidence.named("data")
    receptions = [_receive(drawing, capture) for capture in captures]
    figures = {BOUNDS[each.phases].name: _bound(each, evidence) for each in receptions}
    figures[FRAMES.name] = largest(
        MeasuredValue(
            100 * each.frames_lost / each.frames,
            where=f"{each.frames_lost} of {each.frames}, {each.phases}-phase",
        )
        if each.frames
        else MeasuredValue(None, where="the pass was too short for a whole frame")
        for each in receptions
    )
    for tone, quantity in enumerate((DATA_LEVEL, CODE_LEVEL)):
        figures[quantity.name] = largest(_levels(settings, drawing, captures, tone, evidence.accuracy))
    return StepResult(
        figures, _exhibits(receptions, [evidence.limits[BOUNDS[r.phases].name][1] for r in receptions])
    )


def _bound(reception: _Reception, evidence: StepData) -> MeasuredValue:
    where = f"{len(reception.wrong_m)} errors in {reception.bits} bits"
    if reception.wrong_m:
        first_m = reception.wrong_m[0]
        return MeasuredValue(
            reception.bound, where=f"{where}, the first at {first_m * 1e3:.0f} mm", position_m=first_m
        )
    if reception.bound > (evidence.limits[BOUNDS[reception.phases].name][1] or 1):
        where += ", too few to show this rate: lower data_speed_m_s"
    return MeasuredValue(reception.bound, where=where)


def _levels(
    settings: Settings, drawing: Drawing, captures: list[Capture], tone: int, allowed: BenchAccuracy
) -> Iterator[MeasuredValue]:
    """One carrier's rms level in each interval, so that a local fade shows."""
    line, hz = ((drawing.data_line, drawing.f1_hz), (drawing.line, drawing.f2_hz))[tone]
    coupling, gap_m = drawing.antenna.coupling(line), captures[0].notes["gap_mm"] / 1e3
    edges_m = speeds.crossings_m(drawing, "forward")
    near, far = coupling.exact(edges_m[:2].mean(), [gap_m, gap_m + allowed.gap_mm / 1e3])
    per_henry = transmission.carrier_v(drawing, settings.drive_v) * abs(drawing.volts_per_henry(line, hz))
    budget = {
        "generator": rectangular(allowed.generator_db),
        "gain": rectangular(allowed.gain_db),
        "gap": rectangular(20 * math.log10(near / far)),
    }
    for capture in captures:
        envelope = 1.0 if tone else transmission.data_rms(capture.notes["phases"])
        drawn = envelope * per_henry * coupling(capture.position_m, gap_m)
        volts = np.abs(capture.phasor(drawing.signals[tone], tone))
        interval = np.searchsorted(edges_m, capture.position_m)
        for index in range(1, edges_m.size):
            inside = interval == index
            error_db, noise_db = level_error_db(volts[inside], drawn[inside])
            middle_m = float(edges_m[index - 1 : index + 1].mean())
            where = f"{error_db:+.2f} dB between crossings {index} and {index + 1}"
            yield MeasuredValue(abs(error_db), {"noise": noise_db, **budget}, where, middle_m)


def _exhibits(receptions: list[_Reception], limits: list[float | None]) -> list[ReportItem]:
    shown = [(each.phases, each.steps[:: max(1, each.steps.size // _POINTS_SHOWN)]) for each in receptions]
    return [
        Table(
            title="Data link while crossing",
            columns=["Phases", "Bits", "Errors", "Error rate", "95 % bound", "Frames", "Lost or wrong"],
            rows=[
                [
                    *map(str, (each.phases, each.bits, len(each.wrong_m))),
                    f"{len(each.wrong_m) / max(each.bits, 1):.2g}",
                    f"{each.bound:.2e}",
                    *map(str, (each.frames, each.frames_lost)),
                ]
                for each in receptions
            ],
            flagged=[row for row, each in enumerate(receptions) if each.bound > (limits[row] or 1)],
        ),
        Chart(
            title="Phase step of each symbol",
            x_label="Share of the pass (%)",
            y_label="Step (°)",
            series=[
                series(
                    f"{phases}-phase",
                    np.linspace(0, 100, steps.size),
                    (np.angle(steps, deg=True) + 22.5) % 360 - 22.5,
                    "points",
                )
                for phases, steps in reversed(shown)
            ],
            note="A sample of the symbols. A step is misread when it strays halfway to the next level.",
        ),
    ]
