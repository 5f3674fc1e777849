"""A pass for each number of phases: the carriers' levels, bit errors and lost frames."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fixtures.physics.field import Floats
from fixtures.systems.point_code import Drawing
from procedures.acquisition.capture import Capture
from procedures.acquisition.session import Session
from procedures.decoders import dpsk
from procedures.decoders.start_stop import first_rest, unframed
from procedures.framework.carriage_speed import require_speed
from procedures.framework.conditions import conditions, listed
from procedures.framework.plotting import Rows
from procedures.framework.step import StepData, StepResult
from procedures.metrology import terms
from procedures.metrology.accuracy import BenchAccuracy
from procedures.metrology.error_rate import error_bound
from procedures.metrology.measurement import MeasuredValue, count_spec, no_value, size_spec
from procedures.metrology.stretch_level import level_error_db
from procedures.metrology.worst_case import largest
from procedures.systems.point_code import demodulated, motion, plots, stimulus
from procedures.systems.point_code.settings import Settings, ends_m, tested_phases
from procedures.systems.point_code.steps import PointCodeStep
from reports.phrases import say

DATA_LEVEL = size_spec("data_level_error_db", say("Data carrier's level against the drawing"), "dB")
CODE_LEVEL = size_spec("code_level_error_db", say("Code carrier's level against the drawing"), "dB")
BOUNDS = {
    phases: count_spec(
        f"data_error_bound_{phases}_phase",
        say("Bit error rate at 95 % confidence, {phases}-phase", phases=phases),
    )
    for phases in (2, 4, 8)
}
FRAMES = size_spec("data_frames_lost_pct", say("Frames lost or wrong"), "%")
MEASURES = (DATA_LEVEL, CODE_LEVEL, *BOUNDS.values(), FRAMES)
_LEVEL_DOF = 7  # an interval's noise is estimated from its eight parts


class DataLink(PointCodeStep):
    title = say("Data link")

    def __post_init__(self) -> None:
        super().__post_init__()
        bounds = (BOUNDS[phases] for phases in tested_phases(self.settings, self.drawing))
        self.measures, self.captures = (
            (
                DATA_LEVEL,
                CODE_LEVEL,
                *bounds,
                FRAMES,
                *(demodulated.MEASURES if self.drawing.data_outputs else ()),
            ),
            len(self.passes(judging_data=True)),
        )

    def in_words(self) -> str:
        settings = self.settings
        what = say(
            "Data is sent with {phases} phases, on one pass each. The first pass is steady, and the "
            "others may change speed.",
            phases=listed(tested_phases(settings, self.drawing)),
        )
        return conditions(
            what,
            gaps_mm=[max(settings.gaps_mm)],
            speeds_m_s=[settings.data_speed_m_s],
            drive_v=settings.drive_v,
        )

    def acquire(self, bench: Session) -> None:
        self.require_speeds(bench.limits)
        self.make(bench, self.passes(judging_data=True))

    def evaluate(self, data: StepData) -> StepResult:
        captures = data.named("data")
        for capture in captures:
            require_speed(
                capture, [sum(ends_m(self.drawing)) / 2], self.settings.data_speed_m_s, "data_speed_m_s"
            )
        ridden = [each for each in data.named("stepped") if each.notes.get("judges_data")]
        receptions = [_receive(self.drawing, capture) for capture in (*captures, *ridden)]
        values = {FRAMES: largest(map(_frames_lost, receptions))}
        for tone, spec in enumerate((DATA_LEVEL, CODE_LEVEL)):
            # Noise around the data carrier adds to its power. Version 1 left that in.
            shares = [each.noise_share * (spec is DATA_LEVEL and data.version > 1) for each in receptions]
            steady = list(zip(captures, shares, strict=False))
            values[spec] = largest(_levels(self.settings, self.drawing, steady, tone, data.accuracy))
        if self.drawing.data_outputs:
            judged = [
                demodulated.judge(self.drawing, capture, each.symbols_s, each.sent, data.accuracy)
                for capture, each in zip((*captures, *ridden), receptions, strict=True)
            ]
            values |= zip(demodulated.MEASURES, map(largest, zip(*judged, strict=True)), strict=True)
        rows = Rows(
            [
                say("Phases"),
                say("Bits"),
                say("Errors"),
                say("Error rate"),
                say("95 % bound"),
                say("Frames"),
                say("Lost or wrong"),
            ]
        )
        for each in receptions:
            spec, errors = BOUNDS[each.phases], len(each.wrong_m)
            values[spec] = _bound(each, data)
            rates = f"{errors / max(each.bits, 1):.2g}", f"{each.bound:.2e}"
            flagged = data.flags({spec: values[spec], FRAMES: _frames_lost(each)})
            rows.add(each.phases, each.bits, errors, *rates, each.frames, each.frames_lost, flagged=flagged)
        steps = plots.phase_steps([(each.phases, each.steps) for each in receptions])
        return StepResult(values, [rows.table(say("Data link while crossing")), steps])


@dataclass(frozen=True, eq=False)
class _Reception:
    phases: int
    bits: int
    wrong_m: list[float]  # where each bit error fell
    frames: int
    frames_lost: int
    steps: dpsk.Phasors
    noise_share: float  # the captured noise power over the carrier's
    symbols_s: Floats
    sent: dpsk.Bits

    @property
    def bound(self) -> float:
        return error_bound(len(self.wrong_m), self.bits)


def _receive(drawing: Drawing, capture: Capture) -> _Reception:
    """Demodulate the data sent while the carriage moved, and compare it with the message."""
    phases, moving = capture.notes["phases"], capture.time_s >= capture.event_s("set off")
    received = dpsk.demodulate(
        capture.phasor(drawing.signals[0])[moving], capture.rate_hz, drawing.baud, phases
    )
    wrong = dpsk.errors(received.bits, stimulus.message(phases), phases)
    symbols_s = capture.time_s[moving][0] + received.time_s
    wrong_m = capture.position_at(symbols_s[np.flatnonzero(wrong) // dpsk.bits_per_symbol(phases)]).tolist()
    sent = received.bits ^ wrong
    start = first_rest(sent)
    due, came = ({}, {}) if start is None else (unframed(sent[start:]), unframed(received.bits[start:]))
    lost = sum(came.get(index) != byte for index, byte in due.items())
    # A step's variance in radians is the noise in a band of one symbol rate, over the carrier's power.
    strays_rad = np.angle(received.steps**phases) / phases
    noise_share = (
        float(strays_rad @ strays_rad) / max(strays_rad.size, 1) * capture.noise_bandwidth_hz / drawing.baud
    )
    return _Reception(
        phases, wrong.size, wrong_m, len(due), lost, received.steps, noise_share, symbols_s, sent
    )


def _frames_lost(reception: _Reception) -> MeasuredValue:
    if not reception.frames:
        return no_value(say("the pass was too short for a whole frame"))
    where = say(
        "{lost} of {frames}, {phases}-phase",
        lost=reception.frames_lost,
        frames=reception.frames,
        phases=reception.phases,
    )
    return MeasuredValue(100 * reception.frames_lost / reception.frames, where=where)


def _bound(reception: _Reception, data: StepData) -> MeasuredValue:
    where = say("{errors} errors in {bits} bits", errors=len(reception.wrong_m), bits=reception.bits)
    if reception.wrong_m:
        first_m = reception.wrong_m[0]
        return MeasuredValue(
            reception.bound,
            where=say("{count}, the first at {x_mm:.0f} mm", count=where, x_mm=first_m * 1e3),
            position_m=first_m,
        )
    if reception.bound > (data.limits[BOUNDS[reception.phases].name][1] or 1):
        where = say("{count}, too few to show this rate: lower data_speed_m_s", count=where)
    return MeasuredValue(reception.bound, where=where)


def _levels(
    settings: Settings,
    drawing: Drawing,
    captures: list[tuple[Capture, float]],
    tone: int,
    accuracy: BenchAccuracy,
) -> Iterator[MeasuredValue]:
    """One carrier's rms level in each interval, so that a local fade shows. Each capture has its noise share."""
    line, hz = ((drawing.data_line, drawing.f1_hz), (drawing.line, drawing.f2_hz))[tone]
    coupling, gap_m = drawing.antenna.coupling(line), captures[0][0].notes["gap_mm"] / 1e3
    edges_m = motion.crossings_m(drawing, "forward")
    near, far = coupling.exact_phasor(edges_m[:2].mean(), [gap_m, gap_m + accuracy.gap_mm / 1e3], hz)
    per_henry = stimulus.carrier_v(drawing, settings.drive_v) * abs(drawing.volts_per_henry(line, hz))
    budget = terms.absolute_level_db(accuracy) | terms.gap_db(near, far)

    def drawn_db(drawn: Drawing) -> float:
        wires = (drawn.data_line, drawn.line)[tone]
        henries = drawn.antenna.coupling(wires).exact_phasor(edges_m[:2].mean(), gap_m, hz)[0]
        return 20 * float(np.log10(abs(drawn.volts_per_henry(wires, hz) * henries)))

    budget |= terms.mounting(accuracy, drawing, drawn_db)
    if not tone:
        budget |= terms.flatness_db()
    for capture, noise_share in captures:
        envelope = 1.0 if tone else stimulus.data_rms(capture.notes["phases"])
        drawn = envelope * per_henry * np.abs(coupling.phasor(capture.position_m, gap_m, hz))
        volts = np.abs(capture.phasor(drawing.signals[tone], tone))
        interval = np.searchsorted(edges_m, capture.position_m)
        for index in range(1, edges_m.size):
            inside = interval == index
            error_db, noise_db = level_error_db(volts[inside], drawn[inside])
            error_db -= 10 * float(np.log10(1 + noise_share))
            middle_m = float(edges_m[index - 1 : index + 1].mean())
            where = say(
                "{db:+.2f} dB between crossings {first} and {second}",
                db=error_db,
                first=index,
                second=index + 1,
            )
            yield MeasuredValue(abs(error_db), terms.noise(noise_db, _LEVEL_DOF) | budget, where, middle_m)
