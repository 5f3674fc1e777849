"""One pose's sweeps of a line, in however many sections, read as sweeps of the whole in the drawing's coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import groupby

import numpy as np

from fixtures.physics.field import Coupling, Floats
from fixtures.physics.pose import Pose, slid
from fixtures.systems.phase_reversal import Drawing
from fixtures.systems.phase_reversal.stretch import bounds_m, midways_m, stretch_over
from procedures.acquisition.capture import Capture
from procedures.systems.phase_reversal.decoding import (
    DecodedPass,
    Placement,
    decode_pass,
    measured_h,
    place,
    worst_plateau,
)
from procedures.systems.phase_reversal.sections import slip_max_m
from procedures.systems.phase_reversal.settings import Settings, transfer_per_henry
from procedures.systems.phase_reversal.tie import Tie, fine_tie, rough_slip_m

_DRIFT_MIN_M = 2e-5  # for each degree. Gaps that lie nearer together cannot show a tilt


@dataclass(frozen=True, eq=False)
class WholeLine:
    coupling: Coupling  # as drawn
    crossings: range  # those that are judged
    sweeps: list[DecodedPass]
    placements: list[Placement]  # one for each gap, the narrowest first
    ties: list[Tie]  # of each section after the first

    def ties_before(self, index: int) -> list[Tie]:
        """The ties that a crossing's position rests on. It is judged in the first section that swept it."""
        return [tie for tie in self.ties if index >= tie.judged_from]


def swept_in(capture: Capture, drawing: Drawing) -> range:
    """The crossings that a capture passed over."""
    return range(*capture.notes.get("crossings", [len(drawing.line.crossings_mm)]))


def read_line(settings: Settings, drawing: Drawing, captures: Sequence[Capture]) -> WholeLine:
    """Raises RigError if the line was not slid as the operator was asked."""
    coupling, per_henry = drawing.antenna.coupling(drawing.line), transfer_per_henry(settings, drawing)
    wanted, narrowest_mm = stretch_over(drawing, settings.span_mm), min(settings.gaps_mm)
    most_m, delay_s = slip_max_m(drawing), drawing.antenna.delay_s(settings.carrier_hz)

    @cache
    def predicted(slid_mm: float, gap_mm: float) -> tuple[Coupling, Floats]:
        here = slid(drawing, slid_mm / 1e3)
        return coupling if here is drawing else here.antenna.coupling(here.line), here.nulls_m(gap_mm / 1e3)

    def decoded(capture: Capture, slip_m: float) -> DecodedPass:
        gap_mm, midways = capture.notes["gap_mm"], midways_m(drawing, wanted)
        drawn = predicted(capture.notes.get("slid_mm", 0.0), gap_mm)
        if "crossings" not in capture.notes:
            return decode_pass(capture, per_henry, *drawn, midways, delay_s)
        window_m = bounds_m(drawing, swept_in(capture, drawing))
        peak_h = float(np.abs(coupling(np.arange(*bounds_m(drawing, wanted), 0.001), gap_mm / 1e3)).max())
        return decode_pass(capture, per_henry, *drawn, midways, delay_s, slip_m, window_m, peak_h)

    def both_ways(sweeps: Sequence[DecodedPass]) -> list[DecodedPass]:
        return [each for each in sweeps if each.gap_mm == narrowest_mm]

    sections: list[list[DecodedPass]] = []
    ties: list[Tie] = []
    stop = 0
    for crossings, group in groupby(captures, lambda capture: swept_in(capture, drawing)):
        taken, rough_m, overlap = list(group), 0.0, range(crossings.start, stop)
        if sections and any(index in both_ways(sections[-1])[0].nulls for index in overlap):
            like = next(each for each in taken if each.notes["gap_mm"] == narrowest_mm)
            seen = like.position_m, measured_h(like, per_henry)
            rough_m = rough_slip_m(both_ways(sections[-1])[0], *seen, bounds_m(drawing, overlap), most_m)
        sweeps = [decoded(capture, rough_m) for capture in taken]
        if sections:
            ties.append(fine_tie(both_ways(sections[-1]), both_ways(sweeps), overlap, rough_m, most_m))
            sweeps = [each.moved(ties[-1].slip_m - rough_m) for each in sweeps]
        sections.append(sweeps)
        stop = crossings.stop

    # Each section takes over where the one before it ended.
    starts = [wanted.start, *(max(wanted.start, tie.judged_from) for tie in ties)]
    shares = [range(start, stop) for start, stop in zip(starts, [*starts[1:], wanted.stop], strict=True)]
    sweeps = sections[0]
    if "crossings" in captures[0].notes:
        by_sweep = [{(each.gap_mm, each.direction): each for each in section} for section in sections]
        sweeps = [_joined([each[key] for each in by_sweep], shares, drawing) for key in by_sweep[0]]
    sweeps = [replace(each, plateau=worst_plateau(each, coupling)) for each in sweeps]
    return WholeLine(coupling, wanted, sweeps, _off_the_bed(drawing, place(drawing, sweeps)), ties)


def _off_the_bed(drawing: Drawing, placements: list[Placement]) -> list[Placement]:
    """A bed changes how far a tilted antenna moves its nulls. The tilt is read from their drift with the gap."""
    held = drawing.mounting
    bare = drawing.mounted(held.model_copy(update={"plate": None}))
    if bare.mounting.plate == held.plate:
        return placements

    def per_degree_m(of: Drawing) -> Floats:
        tilted = Pose(tilt_deg=1.0).applied(of)
        return np.array([tilted.nulls_m(p.gap_mm / 1e3) - of.nulls_m(p.gap_mm / 1e3) for p in placements])

    on_bed = per_degree_m(drawing)
    drift_m = on_bed[-1] - on_bed[0]
    if np.abs(drift_m).min() < _DRIFT_MIN_M:
        return placements
    tilt_deg = np.nan_to_num((placements[-1].error - placements[0].error) / drift_m)
    more_m = tilt_deg * (per_degree_m(bare) - on_bed)
    return [replace(p, error=p.error + more) for p, more in zip(placements, more_m, strict=True)]


def _joined(parts: Sequence[DecodedPass], shares: Sequence[range], drawing: Drawing) -> DecodedPass:
    """One sweep, from each section's share of it."""
    used = [(part, share) for part, share in zip(parts, shares, strict=True) if share]

    def within(position_m: Floats, share: range) -> np.typing.NDArray[np.bool_]:
        low_m, high_m = bounds_m(drawing, share)
        return (low_m <= position_m) & (position_m < high_m)

    return replace(
        used[0][0],
        position_m=np.concatenate([p.position_m[within(p.position_m, share)] for p, share in used]),
        coupling_h=np.concatenate([p.coupling_h[within(p.position_m, share)] for p, share in used]),
        found_m=np.concatenate([p.found_m[within(p.found_m, share)] for p, share in used]),
        nulls={index: null for p, share in used for index, null in p.nulls.items() if index in share},
        midways={index: level for p in reversed(parts) for index, level in p.midways.items()},
        problem=next((p.problem for p, _ in used if p.problem), ""),
        noise_h=max(p.noise_h for p, _ in used),
    )
