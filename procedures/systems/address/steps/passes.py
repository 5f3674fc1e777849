"""One forward pass at each gap and speed. The reference decoder's reading tests the line and the antennas."""

import math
from collections.abc import Iterator

import numpy as np

from fixtures.systems.address import Drawing
from instruments.roles import Move, Sine
from procedures.acquisition.recorder import Listen, range_for, rate_for
from procedures.acquisition.session import Session
from procedures.decoders.errors import NoSignal
from procedures.decoders.reversals import find_reversals, referenced
from procedures.framework.carriage_speed import require_speed
from procedures.framework.step import StepData, StepResult
from procedures.framework.track import SystemStep, require_run_up, wired_roles
from procedures.metrology import terms
from procedures.metrology.accuracy import BenchAccuracy
from procedures.metrology.discrepancies import Discrepancy, count_discrepancies
from procedures.metrology.dut_outputs import Comparison, OutputTally
from procedures.metrology.measurement import (
    MeasuredValue,
    MeasurementSpec,
    count_spec,
    least_spec,
    no_value,
    size_spec,
)
from procedures.metrology.stretch_level import level_error_db
from procedures.metrology.worst_case import largest, smallest
from procedures.systems.address import dut_outputs, plots
from procedures.systems.address.decoding import DecodedPass, decode_pass, matched, place
from procedures.systems.address.dut_outputs import GATES, PULSES
from procedures.systems.address.settings import Settings, drawn_volts

COUNT = count_spec("address_count_errors", "Crossings missing or extra")
BITS = count_spec("address_bit_errors", "Bits unlike the drawing")
MISSED = count_spec("addresses_missed", "Addresses not read at their crossing")
FALSE = count_spec("addresses_false", "Addresses read elsewhere, or on plain track")
POSITION = size_spec("address_position_error_max_mm", "Reading position against the drawing", "mm")
MARGIN = least_spec("address_bit_margin_min", "Comparison antenna's margin from the other bit")
SPACING = size_spec("address_spacing_error_max_mm", "Antenna spacing against the drawing", "mm")
LEVEL = size_spec("address_level_error_max_db", "Line current and antenna levels against the drawing", "dB")
MEASURES = (COUNT, BITS, MISSED, FALSE, POSITION, MARGIN, SPACING, LEVEL)

# Timing a null without its drawn curve, and stray capacitance, each leave about this much.
_METHOD_MM = 0.03
_METHOD_MARGIN = 0.005  # from smoothing, and from taking a stretch at its nearest outputs
_GAP_STEP_MM = 0.1  # over which the level's slope against the gap is taken
_CLEAR_S = 0.02  # for which the receiver's register is held clear before a pass


class Passes(SystemStep[Settings, Drawing]):
    def __post_init__(self) -> None:
        self.measures, self.requires = (
            (*MEASURES, *dut_outputs.wired(self.drawing)),
            wired_roles(self.drawing),
        )
        self.captures = len(self.settings.gaps_mm) * len(self.settings.speeds_m_s)

    def acquire(self, bench: Session) -> None:
        settings, drawing = self.settings, self.drawing
        (start_m, end_m), (first_m, last_m) = drawing.pass_m, drawing.line.crossings_m[[0, -1]]
        rooms_m = {
            "the line at its `start_mm`": first_m - start_m,
            "the line at its `end_mm`": end_m - last_m,
        }
        require_run_up(max(settings.speeds_m_s), bench.limits, "crossing", rooms_m)
        _, volts = drawn_volts(settings, drawing, min(settings.gaps_mm) / 1e3)
        ranges = {name: range_for(float(levels.max())) for name, levels in volts.items()}
        clears = "clear" in drawing.wiring.relays
        bench.play(Sine(drawing.carrier_hz, settings.drive_v))
        for gap_mm in settings.gaps_mm:
            for speed_m_s in settings.speeds_m_s:
                listen = Listen(
                    ranges,
                    (drawing.carrier_hz,),
                    # A phasor every 0.3 mm, whatever the speed.
                    bandwidth_hz=min(max(100.0, 670 * speed_m_s), drawing.carrier_hz / 5),
                    rate_hz=rate_for(drawing.carrier_hz),
                    lines=bool(drawing.wiring.clocked),
                    reference="line_current",
                )
                bench.goto(start_m, gap_mm / 1e3)
                if clears:
                    bench.switch({"clear": True})
                name = f"pass {gap_mm:g} mm {speed_m_s:g} m/s"
                with bench.capture(name, listen, gap_mm=gap_mm, speed_m_s=speed_m_s) as recorder:
                    recorder.wait(_CLEAR_S)
                    if clears:
                        recorder.switch("cleared", {"clear": False})
                    recorder.mark("start")
                    recorder.travel(Move(end_m, gap_mm / 1e3, speed_m_s))

    def evaluate(self, data: StepData) -> StepResult:
        settings, drawing, accuracy = self.settings, self.drawing, data.accuracy
        drawn_m = {gap_mm: drawing.readings_m(gap_mm / 1e3) for gap_mm in settings.gaps_mm}
        passes = [decode_pass(drawing, each, drawn_m[each.notes["gap_mm"]]) for each in data.named("pass")]
        slowest = [
            min((p for p in passes if p.gap_mm == gap_mm), key=lambda p: p.capture.notes["speed_m_s"])
            for gap_mm in settings.gaps_mm
        ]
        nulls = {(each, name): _nulls(each, name) for each in slowest for name in ("auxiliary", "comparison")}
        pulses, gates = OutputTally(), OutputTally()
        misread: list[tuple[MeasurementSpec, Discrepancy]] = []
        totals = [0]  # of discrepancies, after each pass
        for each in passes:
            require_speed(
                each.capture, drawing.line.crossings_m, each.capture.notes["speed_m_s"], "speeds_m_s"
            )
            misread += _misreadings(each)
            for name in drawing.antennas.placed():
                misread += [
                    (COUNT, found) for found in _outer_crossings(each, name, nulls.get((each, name), ""))
                ]
            dut_outputs.check_outputs(each, pulses, gates)
            totals.append(len(misread) + len(pulses.missed + pulses.extra + gates.missed + gates.extra))
        values = pulses.values(PULSES) | gates.values(GATES)
        for spec, tally in ((PULSES[0], pulses), (GATES[0], gates)):
            if not tally.due:
                values[spec] = no_value("the reference decoder read none of the wired addresses")
        checked = f"{len(passes)} passes over {len(drawing.line.crossings_mm)} crossings"
        for spec in (COUNT, BITS, MISSED, FALSE):
            values[spec] = count_discrepancies((found for of, found in misread if of is spec), checked)
        unread = [no_value(f"{each.problem}: {each.label}") for each in passes if each.problem]
        if unread:  # a pass that read nothing cannot show that any count is zero
            values = {spec: value if spec.unit else unread[0] for spec, value in values.items()}

        read = [pair for each in passes for pair in _crossings(each, accuracy)]
        none_read = "no crossing was read where one is drawn"
        values[POSITION] = largest(unread + [position for position, _ in read], none_read)
        values[MARGIN] = smallest(unread + [margin for _, margin in read], none_read)
        values[SPACING] = largest(_spacing(*key, found, accuracy) for key, found in nulls.items())
        values[LEVEL] = largest(
            level for each in slowest for level in _levels(settings, drawing, each, accuracy)
        )
        items = plots.report_items(drawing, passes, np.diff(totals).tolist())
        return StepResult({spec: values[spec] for spec in self.measures}, items)


def _misreadings(each: DecodedPass) -> Iterator[tuple[MeasurementSpec, Discrepancy]]:
    """Each difference between one pass's reading and the drawing, with the measurement that counts it."""
    drawing, placed = each.drawing, each.placed
    bits, crossings_m = drawing.bits(), drawing.line.crossings_m.tolist()
    homes = {address.bits: (name, drawing.crossing_of(name)) for name, address in drawing.addresses.items()}
    for index, x in enumerate(crossings_m):
        if index not in placed:
            yield COUNT, each.discrepancy("not found", x)
        elif (bit := placed[index].crossing.bit) != int(bits[index]):
            yield BITS, each.discrepancy(f"read {bit} for {bits[index]}", x)
    for wanted, (_, index) in homes.items():
        if (seen := placed[index].register if index in placed else "nothing") != wanted:
            yield MISSED, each.discrepancy(f"read {seen} for {wanted}", crossings_m[index])
    for read in each.reads:
        if read.index is None:
            yield COUNT, each.discrepancy("a crossing that is not drawn", read.position_m)
        if read.register in homes and homes[read.register][1] != read.index:
            text = f"read {read.register}, the address of {homes[read.register][0]}"
            yield FALSE, each.discrepancy(text, read.position_m)


def _crossings(each: DecodedPass, accuracy: BenchAccuracy) -> Iterator[tuple[MeasuredValue, MeasuredValue]]:
    """The position error and the bit's margin at each drawn crossing that was read."""
    drawing, bits = each.drawing, each.drawing.bits()
    for index, read in each.placed.items():
        x, error_mm = float(drawing.line.crossings_m[index]), read.error_m * 1e3
        budget = {"noise": read.noise_m * 1e3, "method": _METHOD_MM}
        budget |= terms.position_mm(accuracy, x - each.capture.zero_m)
        position = MeasuredValue(abs(error_mm), budget, each.discrepancy(f"{error_mm:+.2f} mm", x).where, x)
        budget = {"noise": read.crossing.margin_uncertainty, "method": _METHOD_MARGIN}
        yield (
            position,
            MeasuredValue(read.margin(bits[index]), budget, f"{place(drawing, x)}: {each.label}", x),
        )


def _nulls(each: DecodedPass, name: str) -> Comparison | str:
    """An antenna's nulls paired with the drawn ones, or the reason why it has none."""
    capture, drawing = each.capture, each.drawing
    try:
        nulls = find_reversals(
            capture.time_s, referenced(capture.phasor(name), capture.phasor("line_current"))
        )
    except NoSignal as error:
        return str(error)
    return matched(drawing, drawing.nulls_m(name, each.gap_mm / 1e3), capture.position_at(nulls.times_s))


def _outer_crossings(each: DecodedPass, name: str, nulls: Comparison | str) -> Iterator[Discrepancy]:
    """Extra crossings that this antenna passed, but that lie too near an end of the pass for the decoder."""
    if isinstance(nulls, str):
        return
    antennas, (start_m, end_m) = each.drawing.antennas, each.drawing.pass_m
    edge_m = each.drawing.code.short_mm / 2e3  # the decoder needs a lobe on each side of a crossing
    for x in (nulls.extra_s + antennas.placed()[name].ahead_mm / 1e3).tolist():
        if not start_m + edge_m < x < end_m - edge_m and all(
            abs(r.position_m - x) > edge_m for r in each.reads
        ):
            yield each.discrepancy(f"a crossing that is not drawn, under the {name} antenna", x)


def _spacing(each: DecodedPass, name: str, nulls: Comparison | str, accuracy: BenchAccuracy) -> MeasuredValue:
    """An antenna's distance from its drawn place, by the offset of its nulls from the decoder's readings.

    A misplaced crossing moves both alike, so its error cancels.
    """
    if isinstance(nulls, str):
        return no_value(f"{name} antenna, {nulls}: {each.label}")
    drawing, late_m = each.drawing, nulls.delays_s
    ahead_mm = np.array([read.error_m - late_m[index] for index, read in each.placed.items()]) * 1e3
    ahead_mm = ahead_mm[~np.isnan(ahead_mm)]
    if not ahead_mm.size:
        return no_value(f"the {name} antenna has no null near where it is drawn: {each.label}")
    error_mm = float(ahead_mm.mean())
    budget = {"noise": float(ahead_mm.std() / math.sqrt(max(ahead_mm.size - 1, 1))), "method": _METHOD_MM}
    budget |= terms.encoder(accuracy, drawing.antennas.comparison_mm)
    side = "ahead of" if error_mm > 0 else "behind"
    return MeasuredValue(
        abs(error_mm), budget, f"{name} antenna, {abs(error_mm):.2f} mm {side} its place: {each.label}"
    )


def _levels(
    settings: Settings, drawing: Drawing, each: DecodedPass, accuracy: BenchAccuracy
) -> Iterator[MeasuredValue]:
    """Each antenna's rms level from one of its nulls to the next, and the line current's along the pass."""
    x, drawn = drawn_volts(settings, drawing, each.gap_mm / 1e3)
    _, higher = drawn_volts(settings, drawing, (each.gap_mm + _GAP_STEP_MM) / 1e3)
    along_m, crossings_m = np.maximum.accumulate(each.capture.position_m), drawing.line.crossings_m
    coils = drawing.antennas.placed()
    for name, drawn_v in drawn.items():
        volts = np.interp(x, along_m, np.abs(each.capture.phasor(name)))
        coil, stretch = coils.get(name), np.zeros(x.size, dtype=np.intp)
        if coil is not None:
            # An upright coil has its nulls between the crossings. A null near an end of the pass cuts nothing off.
            nulls_m = (crossings_m[1:] + crossings_m[:-1]) / 2 if coil.pitch_deg else crossings_m
            edges_m = nulls_m - coil.ahead_mm / 1e3
            room_m = drawing.code.short_mm / 2e3
            stretch = np.searchsorted(edges_m[(edges_m > x[0] + room_m) & (edges_m < x[-1] - room_m)], x)
        for inside in (stretch == index for index in np.unique(stretch)):
            error_db, noise_db = level_error_db(volts[inside], drawn_v[inside])
            step_db, _ = level_error_db(higher[name][inside], drawn_v[inside])
            budget = (
                {"noise": noise_db}
                | terms.absolute_level_db(accuracy)
                | terms.gap(accuracy, step_db / _GAP_STEP_MM)
            )
            if coil is None:
                yield MeasuredValue(abs(error_db), budget, f"line current, {error_db:+.2f} dB: {each.label}")
            else:
                over_m = float(x[inside].mean()) + coil.ahead_mm / 1e3
                where = f"{name} antenna, {error_db:+.2f} dB around {over_m * 1e3:.0f} mm: {each.label}"
                yield MeasuredValue(abs(error_db), budget, where, over_m)
