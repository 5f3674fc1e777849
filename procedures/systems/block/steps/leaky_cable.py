"""A leaky coaxial cable: its loss, its coupling and fading along the track, and its hybrid's isolation."""

import math
from dataclasses import replace

import numpy as np

from fixtures.physics.leaky_cable import HYBRID_SHARE
from fixtures.systems.block import Drawing
from fixtures.systems.block.drawing import HYBRID_RELAY, per_block
from instruments.errors import RigError
from instruments.roles import Move
from procedures.acquisition.session import Session
from procedures.framework.conditions import conditions
from procedures.framework.plotting import Rows, cell, chart, limit_marks
from procedures.framework.step import StepData, StepResult
from procedures.metrology import terms
from procedures.metrology.budget import type_b
from procedures.metrology.measurement import MeasuredValue, least_spec, most_spec, no_value, size_spec
from procedures.metrology.worst_case import largest, smallest
from procedures.systems.block.coupling import FLOOR_V, Sweep
from procedures.systems.block.decoding import cable_emf_v
from procedures.systems.block.settings import sweep_m_s
from procedures.systems.block.steps import BlockStep
from reports.phrases import say
from reports.record import Chart, Series

LOSS = most_spec("block_cable_loss_db_m", say("Cable's longitudinal loss"), "dB/m", optional=True)
MEDIAN = most_spec("block_coupling_loss_50_db", say("Coupling loss, 50 %"), "dB", optional=True)
MOST = most_spec("block_coupling_loss_95_db", say("Coupling loss, 95 %"), "dB", optional=True)
FADING = size_spec("block_fading_depth_db", say("Deepest fade, below the median"), "dB", optional=True)
ISOLATION = least_spec("block_hybrid_isolation_db", say("Hybrid's isolation"), "dB", optional=True)
MEASURES = (LOSS, MEDIAN, MOST, FADING, ISOLATION)

_LISTEN_FRAMES = 12
_MOVED_DB = 0.5  # a tap that changes by less has stayed on the cable. Even an open cable changes it by 3 dB


class LeakyCable(BlockStep):
    title = say("Leaky cable")
    measures = MEASURES

    def __post_init__(self) -> None:
        self._gaps_mm = sorted({min(self.settings.gaps_mm), max(self.settings.gaps_mm)})
        self.captures = 2 + len(self._gaps_mm)

    def in_words(self) -> str:
        what = say(
            "With the check signals off, the vehicle sweeps along the cable. The hybrid is then measured "
            "at rest."
        )
        return conditions(what, gaps_mm=self._gaps_mm, speeds_m_s=[sweep_m_s(self.settings, self.drawing)])

    def acquire(self, bench: Session) -> None:
        """With every check signal off, so that a cable carries the echo alone whatever the controller does."""
        drawing, ends_m = self.drawing, list(self.drawing.swept_m)
        ends_m.sort(key=lambda end_m: abs(end_m - bench.position_m))
        self.power_up(bench, ends_m[0], self._gaps_mm[0])
        bench.switch(dict.fromkeys(per_block("check_dead", drawing.count), True))
        for gap_mm in self._gaps_mm:
            bench.goto(ends_m[0], gap_mm / 1e3)
            with bench.capture(f"cable-{gap_mm:g}", self.listen(), gap_mm=gap_mm) as recorder:
                recorder.travel(Move(ends_m[1], gap_mm / 1e3, sweep_m_s(self.settings, drawing)))
            ends_m.reverse()
        listen = replace(self.listen(), tones_hz=(drawing.radio.ground_hz,))
        for name, on in (("sent", False), ("leaked", True)):
            bench.switch({"vehicle_transmitter_dead": True, HYBRID_RELAY: on})
            with bench.capture(f"hybrid-{name}", listen) as recorder:
                recorder.wait(_LISTEN_FRAMES * drawing.radio.frame_s)

    def evaluate(self, data: StepData) -> StepResult:
        drawing, blocks = self.drawing, range(self.drawing.count)
        isolations = [_isolation(drawing, data, block) for block in blocks]
        found = {spec: list[MeasuredValue]() for spec in MEASURES}
        rows = Rows([say("Block"), say("Gap (mm)"), *(spec.title for spec in MEASURES)])
        traces: dict[float, list[tuple[Series, Series]]] = {}
        for block in blocks:
            sweeps = [Sweep.of(drawing, capture, block) for capture in data.named("cable-")]
            # The loss is the cable's own, and the widest gap hides it least.
            loss = sweeps[-1].loss(data.accuracy)
            for sweep in sweeps:
                row = dict(
                    zip(
                        MEASURES, (loss, *sweep.coupling(loss, data.accuracy), isolations[block]), strict=True
                    )
                )
                for spec in (MEDIAN, MOST, FADING):
                    found[spec].append(row[spec])
                cells = (f"{cell(value, '.1f')} {spec.unit}" for spec, value in row.items())
                rows.add(block + 1, f"{sweep.gap_mm:g}", *cells, flagged=data.flags(row))
                traces.setdefault(sweep.gap_mm, []).append(sweep.traces(loss))
            found[LOSS].append(loss)
        values = {spec: largest(each) for spec, each in found.items()} | {ISOLATION: smallest(isolations)}
        note = say(
            "Coupling loss is from the vehicle's drawn power to the wave in the cable beside it. The cable's own "
            "loss is taken out. It holds for this antenna and gap, and not for a dipole at 2 m."
        )
        charts = (_chart(gap_mm, pairs, data) for gap_mm, pairs in traces.items())
        return StepResult(values, [*charts, rows.table(self.title, note)])


def _chart(gap_mm: float, pairs: list[tuple[Series, Series]], data: StepData) -> Chart:
    return chart(
        say("Coupling loss at a gap of {gap_mm:g} mm", gap_mm=gap_mm),
        say("Front antenna's position (mm)"),
        say("Coupling loss (dB)"),
        [each for side in zip(*pairs, strict=True) for each in side],
        limit_marks(data.limits[MOST.name][1], label=say("limit for 95 %")),
    )


def _isolation(drawing: Drawing, data: StepData, block: int) -> MeasuredValue:
    """By substitution: one mixer and one channel hear both levels, so their gains cancel.

    Noise can only add to the leak, so a hybrid that leaks less than the noise reads as worse than it is.
    """
    captures = data.captures["hybrid-sent"], data.captures["hybrid-leaked"]
    sizes_v = [np.abs(cable_emf_v(each, drawing, block)) for each in captures]
    sent_v, leaked_v = (max(float(each.mean()), FLOOR_V) for each in sizes_v)
    start_m = drawing.laid(block).start_m
    if sent_v < drawing.ground.transmitter_mv / 1e4:
        return no_value(say("block {block} sends nothing", block=block + 1), start_m)
    isolation_db = 20 * math.log10(sent_v / HYBRID_SHARE / leaked_v)
    if abs(20 * math.log10(sent_v / leaked_v)) < _MOVED_DB:
        raise RigError(
            say(
                "Block {block}'s tap did not change when relay `{relay}` was energised. "
                "Check that relay, and wiring.relays in the fixture file.",
                block=block + 1,
                relay=HYBRID_RELAY,
            )
        )
    budget = terms.noise_db(sizes_v[1], leaked_v, terms.independent_samples(sizes_v[1].size, captures[1]))
    floor_db = 10 * math.log10(1 + float(sizes_v[1].var()) / leaked_v**2)
    budget[say("noise floor")] = type_b(floor_db, say("the power that noise adds to the leak"))
    budget |= terms.gain_ratio_db(data.accuracy.model_copy(update={"amplifier_db": 0.0}))
    return MeasuredValue(isolation_db, budget, say("block {block}", block=block + 1), start_m)
