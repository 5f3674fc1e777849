"""The line and the antennas, judged by what the reference decoder reads from them."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from fixtures.systems.address import Drawing
from procedures.decoders.errors import NoSignal
from procedures.decoders.reversals import find_reversals, referenced
from procedures.metrology.accuracy import BenchAccuracy, rectangular
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec
from procedures.metrology.stretch_level import level_error_db
from procedures.metrology.worst_case import largest, smallest
from procedures.systems.address.passes import Settings, drawn_volts
from procedures.systems.address.reading import Fault, Pass, matched, place, tally

COUNT = MeasurementSpec("address_count_errors", "Crossings missing or extra")
BITS = MeasurementSpec("address_bit_errors", "Bits unlike the drawing")
MISSED = MeasurementSpec("addresses_missed", "Addresses not read at their crossing")
FALSE = MeasurementSpec("addresses_false", "Addresses read elsewhere, or on plain track")
POSITION = MeasurementSpec("address_position_error_max_mm", "Reading position against the drawing", "mm")
MARGIN = MeasurementSpec("address_bit_margin_min", "Comparison antenna's margin from the other bit")
SPACING = MeasurementSpec("address_spacing_error_max_mm", "Antenna spacing against the drawing", "mm")
LEVEL = MeasurementSpec(
    "address_level_error_max_db", "Line current and antenna levels against the drawing", "dB"
)
QUANTITIES = (COUNT, BITS, MISSED, FALSE, POSITION, MARGIN, SPACING, LEVEL)

# Timing a null without its drawn curve, and stray capacitance, each leave about this much.
_METHOD_MM = 0.03
_METHOD_MARGIN = 0.005  # from smoothing, and from taking a stretch at its nearest outputs
_GAP_STEP_MM = 0.1


def find_faults(drawing: Drawing, passes: list[Pass]) -> dict[MeasurementSpec, list[Fault]]:
    faults: dict[MeasurementSpec, list[Fault]] = {COUNT: [], BITS: [], MISSED: [], FALSE: []}
    bits, crossings_m = drawing.bits(), drawing.line.crossings_m.tolist()
    homes = {address.bits: (name, drawing.crossing_of(name)) for name, address in drawing.addresses.items()}
    for each in passes:
        placed = each.placed
        for index, x in enumerate(crossings_m):
            if index not in placed:
                faults[COUNT].append(Fault(each, x, "not found"))
            elif (bit := placed[index].crossing.bit) != int(bits[index]):
                faults[BITS].append(Fault(each, x, f"read {bit} for {bits[index]}"))
        for wanted, (_, index) in homes.items():
            seen = placed[index].register if index in placed else "nothing"
            if seen != wanted:
                faults[MISSED].append(Fault(each, crossings_m[index], f"read {seen} for {wanted}"))
        for read in each.reads:
            if read.index is None:
                faults[COUNT].append(Fault(each, read.position_m, "a crossing that is not drawn"))
            if read.register in homes and homes[read.register][1] != read.index:
                what = f"read {read.register}, the address of {homes[read.register][0]}"
                faults[FALSE].append(Fault(each, read.position_m, what))
    return faults


def figures(
    settings: Settings,
    drawing: Drawing,
    passes: list[Pass],
    faults: Mapping[MeasurementSpec, list[Fault]],
    allowed: BenchAccuracy,
) -> dict[MeasurementSpec, MeasuredValue]:
    crossings = f"{len(drawing.line.crossings_mm)} crossings on each of {len(passes)} passes"
    addresses = f"{len(drawing.addresses)} addresses on each of {len(passes)} passes"
    found = {q: tally(drawing, passes, faults[q], addresses if q is MISSED else crossings) for q in faults}
    unread = [MeasuredValue(None, where=f"{each.trouble}: {each.label}") for each in passes if each.trouble]
    positions, margins, spacings = list(unread), list(unread), list(unread)
    levels: list[MeasuredValue] = []
    bits = drawing.bits()
    for each in passes:
        for index, read in each.placed.items():
            x, crossing = float(drawing.line.crossings_m[index]), read.crossing
            budget = {
                "noise": read.noise_m * 1e3,
                "method": _METHOD_MM,
                "home switch": rectangular(allowed.home_mm),
                "encoder": rectangular(allowed.encoder_ppm * 1e-3 * (x - each.capture.zero_m)),
            }
            where = f"{place(drawing, x)}, {read.error_m * 1e3:+.2f} mm: {each.label}"
            positions.append(MeasuredValue(abs(read.error_m) * 1e3, budget, where, x))
            where = f"{place(drawing, x)}: {each.label}"
            budget = {"noise": crossing.margin_uncertainty, "method": _METHOD_MARGIN}
            margins.append(MeasuredValue(read.margin(bits[index]), budget, where, x))
    for gap_mm in settings.gaps_mm:
        slowest = min((p for p in passes if p.gap_mm == gap_mm), key=lambda p: p.capture.notes["speed_m_s"])
        levels += _levels(settings, drawing, slowest, allowed)
        spacings += [_spacing(drawing, slowest, name, allowed) for name in ("auxiliary", "comparison")]
    return found | {
        POSITION: largest(positions, "no crossing was read where one is drawn"),
        MARGIN: smallest(margins, "no crossing was read where one is drawn"),
        SPACING: largest(spacings),
        LEVEL: largest(levels),
    }


def _spacing(drawing: Drawing, each: Pass, name: str, allowed: BenchAccuracy) -> MeasuredValue:
    """A misplaced crossing moves all three antennas' readings alike, so only their differences are taken."""
    capture = each.capture
    try:
        nulls = find_reversals(
            capture.time_s, referenced(capture.phasor(name), capture.phasor("line_current"))
        )
    except NoSignal as error:
        return MeasuredValue(None, where=f"{name} antenna, {error}: {each.label}")
    drawn_m = drawing.nulls_m(name, each.gap_mm / 1e3)
    late_m = matched(drawing, drawn_m, capture.position_at(nulls.times_s)).delays_s
    ahead_mm = np.array([read.error_m - late_m[index] for index, read in each.placed.items()]) * 1e3
    ahead_mm = ahead_mm[~np.isnan(ahead_mm)]
    if not ahead_mm.size:
        return MeasuredValue(
            None, where=f"the {name} antenna has no null near where it is drawn: {each.label}"
        )
    error_mm = float(ahead_mm.mean())
    budget = {
        "noise": float(ahead_mm.std() / math.sqrt(max(ahead_mm.size - 1, 1))),
        "method": _METHOD_MM,
        "encoder": rectangular(allowed.encoder_ppm * 1e-6 * drawing.antennas.comparison_mm),
    }
    side = "ahead of" if error_mm > 0 else "behind"
    return MeasuredValue(
        abs(error_mm), budget, f"{name} antenna, {abs(error_mm):.2f} mm {side} its place: {each.label}"
    )


def _levels(
    settings: Settings, drawing: Drawing, each: Pass, allowed: BenchAccuracy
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
            budget = {
                "noise": noise_db,
                "generator": rectangular(allowed.generator_db),
                "gain": rectangular(allowed.gain_db),
                "gap": rectangular(step_db * allowed.gap_mm / _GAP_STEP_MM),
            }
            if coil is None:
                yield MeasuredValue(abs(error_db), budget, f"line current, {error_db:+.2f} dB: {each.label}")
            else:
                over_m = float(x[inside].mean()) + coil.ahead_mm / 1e3
                where = f"{name} antenna, {error_db:+.2f} dB around {over_m * 1e3:.0f} mm: {each.label}"
                yield MeasuredValue(abs(error_db), budget, where, over_m)
