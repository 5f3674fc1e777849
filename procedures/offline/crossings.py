"""The analyses that rest on the times of reversals: the times themselves, speed and point codes."""

import numpy as np

from fixtures.physics.field import Floats
from instruments.recordings import RecordingError
from instruments.recordings.model import Recording
from procedures.decoders.errors import NoSignal
from procedures.decoders.point_code import GUARD, THRESHOLDS, Framing, PointCode, find_codes
from procedures.decoders.reversals import referenced
from procedures.decoders.speed import speed_between
from procedures.decoders.two_carrier import check_pair, discriminate, second_carrier_hz
from procedures.offline.answer import Answer, Options
from procedures.offline.baseband import Baseband, Window
from procedures.offline.joining import Joined, Phasors, join_reversals
from procedures.offline.tuning import has_carrier, require_carrier

# Some 40 outputs across a crossing at 10 m/s, and room for a data link on f1.
CROSSING_BANDWIDTH_HZ = 4e3
# An uncertainty of this share of the time between a reversal's neighbours is worth a warning.
_VAGUE = 0.02


def reversals(
    recording: Recording, options: Options, signal: str, reference: str, carrier_hz: float
) -> tuple[Answer, Baseband]:
    channels = [recording.channel(signal), recording.channel(reference)]
    baseband = Baseband(recording, channels, [carrier_hz], options, CROSSING_BANDWIDTH_HZ)

    def refer(window: Window) -> Phasors:
        require_carrier(window.phasors[1, 0], channels[1], carrier_hz)
        return referenced(window.phasors[0, 0], window.phasors[1, 0])

    found = join_reversals(baseband, refer, absolute=True).found
    times_s, uncertainties_s = found.times_s.tolist(), found.uncertainties_s.tolist()
    lines = [
        f"Reversals: {len(found)}" if len(found) else "The carrier is there, and its phase never reverses."
    ]
    for number, (time_s, uncertainty_s) in enumerate(zip(times_s, uncertainties_s, strict=True), 1):
        lines.append(f"{number:4d}  {time_s:.6f} s  ± {2e3 * uncertainty_s:.3f} ms")
    spacings_s = np.diff([baseband.start_s, *times_s, baseband.end_s])
    vague = np.flatnonzero(found.uncertainties_s > _VAGUE * (spacings_s[:-1] + spacings_s[1:]))
    if len(vague):
        baseband.warn(
            f"Reversal {', '.join(map(str, vague[:20] + 1))} can't be timed well: the vehicle stopped on the "
            "crossing, or the carrier was lost there."
        )
    values = {"reversals_s": times_s, "uncertainties_s": [2 * each for each in uncertainties_s]}
    return Answer(values, lines, [(time_s, str(n)) for n, time_s in enumerate(times_s, 1)]), baseband


def speed(
    recording: Recording,
    options: Options,
    signal: str,
    reference: str | None,
    f1_hz: float,
    m: int,
    distance_m: float,
) -> tuple[Answer, Baseband]:
    joined, baseband = _two_carrier(recording, options, signal, reference, f1_hz, m, reference is None)
    try:
        measured = speed_between(joined.found, distance_m)
    except NoSignal as error:
        listed = ", ".join(f"{time_s:.4g}" for time_s in joined.found.times_s[:8])
        advice = f" (at {listed} s; choose two with --start and --stop)" if len(joined.found) > 2 else ""
        baseband.no_answer(f"{error}{advice}")
    if any(measured.first_s < break_s < measured.second_s for break_s in joined.breaks_s):
        baseband.warn("The speed holds only if no crossing was missed in the break between these two.")
    speed_m_s, times_s = measured.speed_m_s, [measured.first_s, measured.second_s]
    values = {"speed_m_s": speed_m_s, "uncertainty_m_s": 2 * measured.uncertainty_m_s, "reversals_s": times_s}
    lines = [
        f"Speed: {speed_m_s:.6g} m/s ± {2 * measured.uncertainty_m_s:.2g} ({3.6 * speed_m_s:.5g} km/h)",
        f"{distance_m:g} m between the reversals at {times_s[0]:.6f} and {times_s[1]:.6f} s",
    ]
    return Answer(values, lines, list(zip(times_s, ("first", "second"), strict=True))), baseband


def point_code(
    recording: Recording, options: Options, signal: str, f1_hz: float, m: int, bits: int, framing: Framing
) -> tuple[Answer, Baseband]:
    joined, baseband = _two_carrier(recording, options, signal, None, f1_hz, m, f1_crossed=False)
    times_s = joined.found.times_s
    # A reversal lost in a break would make two short intervals read as a long one.
    unbroken = np.split(times_s, np.searchsorted(times_s, joined.breaks_s))
    codes = [code for part in unbroken for code in find_codes(part, bits, framing)]
    if unread_s := [time_s for part in unbroken for time_s in _unread_s(part, codes)]:
        baseband.warn(
            f"The intervals change length outside any code, first at {unread_s[0]:.4g} s: a code is cut short, "
            f"is not of {bits} bits with {framing} framing, or the speed changed too fast to read it."
        )
    lines = [f"{code.bits}  from {code.start_s:.6f} to {code.end_s:.6f} s" for code in codes] or [
        f"No code of {bits} bits among {len(times_s)} reversals. "
        f"A code needs {GUARD} plain intervals on each side."
    ]
    values = {"codes": [code.bits for code in codes], "reversals_s": times_s.tolist()}
    events = [(each.end_s, str(each.bit)) for code in codes for each in code.decisions[GUARD - 1 : -GUARD]]
    return Answer(values, lines, events), baseband


def _unread_s(times_s: Floats, codes: list[PointCode]) -> list[float]:
    """The reversals between a long and a short interval that belong to no code."""
    steps = np.abs(np.diff(np.log(np.diff(times_s))))
    read_s = [each.start_s for code in codes for each in code.decisions]
    unread_s: list[float] = np.setdiff1d(times_s[1:-1][steps > np.log(THRESHOLDS[0])], read_s).tolist()
    return unread_s


def _two_carrier(
    recording: Recording,
    options: Options,
    signal: str,
    reference: str | None,
    f1_hz: float,
    m: int,
    f1_crossed: bool,
) -> tuple[Joined, Baseband]:
    """f2 comes from the signal, and f1 from the reference if there is one."""
    try:
        check_pair(m, 1, f1_crossed)
    except ValueError as error:
        raise RecordingError(f"{error}.") from None
    f2_hz = second_carrier_hz(f1_hz, m)
    channels = [recording.channel(each) for each in (signal, reference) if each is not None]
    baseband = Baseband(recording, channels, [f1_hz, f2_hz], options, CROSSING_BANDWIDTH_HZ)

    def refer(window: Window) -> Phasors:
        f1, f2, reference_f2 = window.phasors[-1, 0], window.phasors[0, 1], window.phasors[-1, 1]
        # With f2 alone, the uncrossed line carries it too, and is the reference as it stands.
        lacks_f1 = reference is not None and np.abs(f1).mean() < 0.1 * np.abs(reference_f2).mean()
        if lacks_f1 and has_carrier(reference_f2):
            return referenced(f2, reference_f2)
        return discriminate(f1, f2, m, f1_crossed)

    return join_reversals(baseband, refer, absolute=False), baseband
