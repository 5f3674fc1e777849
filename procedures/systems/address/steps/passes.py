"""One forward pass at each gap and speed. The reference decoder's reading tests the line and the antennas."""

from collections.abc import Iterator

import numpy as np

from fixtures.systems.address import Drawing
from instruments.roles import Sine
from procedures.acquisition.recorder import Listen, range_for, rate_for
from procedures.acquisition.session import Session
from procedures.framework.carriage_speed import require_speed
from procedures.framework.conditions import conditions
from procedures.framework.step import StepData, StepResult
from procedures.framework.track import SystemStep, require_run_up, wired_roles
from procedures.metrology.discrepancies import Discrepancy, count_discrepancies
from procedures.metrology.dut_outputs import OutputTally
from procedures.metrology.measurement import (
    MeasurementSpec,
    count_spec,
    least_spec,
    no_value,
    size_spec,
)
from procedures.metrology.worst_case import largest, smallest
from procedures.systems.address import dut_outputs, motion, plots
from procedures.systems.address.decoding import DecodedPass, decode_pass, refined
from procedures.systems.address.dut_outputs import GATES, PULSES
from procedures.systems.address.prediction import Prediction
from procedures.systems.address.readings import SIGNALS, Nulls, Readings, nulls_of
from procedures.systems.address.settings import Settings
from reports.phrases import say

COUNT = count_spec("address_count_errors", say("Crossings missing or extra"))
BITS = count_spec("address_bit_errors", say("Bits unlike the drawing"))
MISSED = count_spec("addresses_missed", say("Addresses not read at their crossing"))
FALSE = count_spec("addresses_false", say("Addresses read elsewhere, or on plain track"))
POSITION = size_spec("address_position_error_max_mm", say("Reading position against the drawing"), "mm")
MARGIN = least_spec("address_bit_margin_min", say("Comparison antenna's margin from the other bit"))
SPACING = size_spec("address_spacing_error_max_mm", say("Antenna spacing against the drawing"), "mm")
LEVEL = size_spec(
    "address_level_error_max_db", say("Line current and antenna levels against the drawing"), "dB"
)
MEASURES = (COUNT, BITS, MISSED, FALSE, POSITION, MARGIN, SPACING, LEVEL)

_FITTED_SINCE = 2  # the version from which nulls are placed by the drawing's curve, and not only timed
_HZ_PER_M_S = 670.0  # gives a phasor every 0.3 mm
_CYCLES_A_GAP = 1.5  # a finer ripple in the field is 80 dB down, as it dies away with exp(−2π·gap/λ)
_SAMPLE_M = 0.00015  # between samples of the encoder and the clocked lines, at a crossing
_CLEAR_S = 0.02  # for which the receiver's register is held clear before a pass


class Passes(SystemStep[Settings, Drawing]):
    title = say("Passes")

    def __post_init__(self) -> None:
        self.measures, self.requires = (
            (*MEASURES, *dut_outputs.wired(self.drawing)),
            wired_roles(self.drawing),
        )
        self.captures = len(self.settings.gaps_mm) * len(self.settings.speeds_m_s)

    def in_words(self) -> str:
        settings = self.settings
        what = say(
            "One forward pass is made at each gap and speed. A slow pass holds its speed only over the "
            "crossings."
        )
        return conditions(
            what,
            gaps_mm=settings.gaps_mm,
            speeds_m_s=settings.speeds_m_s,
            carriers_hz=[self.drawing.carrier_hz],
            drive_v=settings.drive_v,
        )

    def acquire(self, bench: Session) -> None:
        settings, drawing = self.settings, self.drawing
        (start_m, end_m), (first_m, last_m) = drawing.pass_m, drawing.line.crossings_m[[0, -1]]
        rooms_m = {
            "the line at its `start_mm`": first_m - start_m,
            "the line at its `end_mm`": end_m - last_m,
        }
        require_run_up(max(settings.speeds_m_s), bench.limits, "crossing", rooms_m)
        volts = Prediction(drawing, settings.drive_v, min(settings.gaps_mm) / 1e3).volts
        ranges = {name: range_for(float(levels.max())) for name, levels in volts.items()}
        clears = "clear" in drawing.wiring.relays
        bench.play(Sine(drawing.carrier_hz, settings.drive_v))
        for gap_mm in settings.gaps_mm:
            for speed_m_s in settings.speeds_m_s:
                hurried = motion.hurries(speed_m_s, bench.limits)
                hurried_hz = hurried * _CYCLES_A_GAP * bench.limits.speed_max_m_s / (gap_mm / 1e3)
                listen = Listen(
                    ranges,
                    (drawing.carrier_hz,),
                    bandwidth_hz=min(max(100.0, _HZ_PER_M_S * speed_m_s, hurried_hz), drawing.carrier_hz / 5),
                    rate_hz=rate_for(drawing.carrier_hz),
                    lines=bool(drawing.wiring.clocked),
                    slow_rate_hz=max(2e3, min(speed_m_s / _SAMPLE_M, drawing.carrier_hz / 2)),
                    reference="line_current",
                )
                bench.goto(start_m, gap_mm / 1e3)
                if clears:
                    bench.switch({"clear": True})
                name = f"pass {gap_mm:g} mm {speed_m_s:g} m/s"
                with bench.capture(
                    name, listen, gap_mm=gap_mm, speed_m_s=speed_m_s, hurried=hurried
                ) as recorder:
                    recorder.wait(_CLEAR_S)
                    if clears:
                        recorder.switch("cleared", {"clear": False})
                    recorder.mark("start")
                    for legs in motion.moves(drawing, gap_mm / 1e3, speed_m_s, bench.limits):
                        recorder.travel(*legs)

    def evaluate(self, data: StepData) -> StepResult:
        settings, drawing, fitted = self.settings, self.drawing, data.version >= _FITTED_SINCE
        readings = Readings(drawing, settings.drive_v, data.accuracy)
        passes = [
            refined(decode_pass(readings.drawn(each.notes["gap_mm"]), each), move=fitted)
            for each in data.named("pass")
        ]
        slowest = [
            min((p for p in passes if p.gap_mm == gap_mm), key=lambda p: p.capture.notes["speed_m_s"])
            for gap_mm in settings.gaps_mm
        ]
        nulls = {
            (each, name): nulls_of(each, name, move=fitted)
            for each in slowest
            for name in ("auxiliary", "comparison")
        }
        pulses, gates = OutputTally(), OutputTally()
        misread: list[tuple[MeasurementSpec, Discrepancy]] = []
        totals = [0]  # of discrepancies, after each pass
        for each in passes:
            hurried = each.capture.notes.get("hurried")
            places_m = motion.zones_m(drawing).mean(axis=1) if hurried else drawing.line.crossings_m
            require_speed(each.capture, places_m, each.capture.notes["speed_m_s"], "speeds_m_s")
            misread += _misreadings(each)
            for name in drawing.antennas.placed():
                misread += [
                    (COUNT, found) for found in _outer_crossings(each, name, nulls.get((each, name), ""))
                ]
            dut_outputs.check_outputs(each, pulses, gates, readings.delay_terms(each.gap_mm))
            totals.append(len(misread) + len(pulses.missed + pulses.extra + gates.missed + gates.extra))
        values = pulses.values(PULSES) | gates.values(GATES)
        for spec, tally in ((PULSES[0], pulses), (GATES[0], gates)):
            if not tally.due:
                values[spec] = no_value(say("the reference decoder read none of the wired addresses"))
        checked = say(
            "{passes} passes over {crossings} crossings",
            passes=len(passes),
            crossings=len(drawing.line.crossings_mm),
        )
        for spec in (COUNT, BITS, MISSED, FALSE):
            values[spec] = count_discrepancies((found for of, found in misread if of is spec), checked)
        unread = [no_value(each.about(each.problem)) for each in passes if each.problem]
        if unread:  # a pass that read nothing cannot show that any count is zero
            values = {spec: value if spec.unit else unread[0] for spec, value in values.items()}

        read = [pair for each in passes for pair in readings.crossings(each)]
        none_read = say("no crossing was read where one is drawn")
        values[POSITION] = largest(unread + [position for position, _ in read], none_read)
        values[MARGIN] = smallest(unread + [margin for _, margin in read], none_read)
        values[SPACING] = largest(readings.spacing(*key, found) for key, found in nulls.items())
        values[LEVEL] = largest(level for each in slowest for level in readings.levels(each))
        items = plots.report_items(drawing, passes, np.diff(totals).tolist())
        return StepResult({spec: values[spec] for spec in self.measures}, items)


def _misreadings(each: DecodedPass) -> Iterator[tuple[MeasurementSpec, Discrepancy]]:
    """Each difference between one pass's reading and the drawing, with the measurement that counts it."""
    drawing, placed = each.drawing, each.placed
    bits, crossings_m = drawing.bits(), drawing.line.crossings_m.tolist()
    homes = {address.bits: (name, drawing.crossing_of(name)) for name, address in drawing.addresses.items()}
    for index, x in enumerate(crossings_m):
        if index not in placed:
            yield COUNT, each.discrepancy(say("not found"), x)
        elif (bit := placed[index].crossing.bit) != int(bits[index]):
            yield BITS, each.discrepancy(say("read {seen} for {wanted}", seen=bit, wanted=bits[index]), x)
    for wanted, (_, index) in homes.items():
        if (seen := placed[index].register if index in placed else say("nothing")) != wanted:
            yield (
                MISSED,
                each.discrepancy(
                    say("read {seen} for {wanted}", seen=seen, wanted=wanted), crossings_m[index]
                ),
            )
    for read in each.reads:
        if read.index is None:
            yield COUNT, each.discrepancy(say("a crossing that is not drawn"), read.position_m)
        if read.register in homes and homes[read.register][1] != read.index:
            text = say("read {seen}, the address of {name}", seen=read.register, name=homes[read.register][0])
            yield FALSE, each.discrepancy(text, read.position_m)


def _outer_crossings(each: DecodedPass, name: str, nulls: Nulls | str) -> Iterator[Discrepancy]:
    """Extra crossings that this antenna passed, but that lie too near an end of the pass for the decoder."""
    if isinstance(nulls, str):
        return
    antennas, (start_m, end_m) = each.drawing.antennas, each.drawing.pass_m
    edge_m = each.drawing.code.short_mm / 2e3  # the decoder needs a lobe on each side of a crossing
    for x in (nulls.paired.extra_s + antennas.placed()[name].ahead_mm / 1e3).tolist():
        if not start_m + edge_m < x < end_m - edge_m and all(
            abs(r.position_m - x) > edge_m for r in each.reads
        ):
            yield each.discrepancy(
                say("a crossing that is not drawn, under the {name} antenna", name=SIGNALS[name]), x
            )
