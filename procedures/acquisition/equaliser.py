"""Playing an arbitrary waveform so that the generator's connector carries the signal that was meant.

A generator holds each point and smooths the steps. That lowers and turns a carrier which has few points a
cycle, and leaves images of it around each multiple of the sample rate. Makers do not publish the filter's
shape. So the waveform is given more points where memory allows, the filter is measured through the
loop-back at that very sample rate, and the waveform's spectrum is divided by the measured response.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from fixtures.physics.field import Floats
from instruments.errors import RigError
from instruments.roles import Arbitrary, GeneratorCapabilities, Sine, Waveform
from procedures.acquisition.recorder import RANGES_V, Listen
from procedures.acquisition.session import Session
from reports.phrases import say

_POINTS_A_CYCLE = 24  # of the highest carrier, where memory allows. A plain hold then loses 0.025 dB
_POINTS_MAX = 4_000_000  # more would take too long to upload
_RATE_CHOICE = 0.85  # the lowest sample rate considered, over the highest
_IMAGES = 4  # the multiples of the sample rate whose images are kept away from the carriers
_COMB = np.arange(1, 11)  # the probe's tones, as multiples of its lowest
_AT_CARRIER = 8  # the tone of the probe that lies at the highest carrier
_TONE_V, _LISTEN_CYCLES = 0.5, 300  # of each tone; of the lowest tone
_PLAUSIBLE_DB = -9.0, 3.0  # for the response up to the highest carrier
_SHORTFALL_DB = 0.05  # by which a drive at the very top of the generator's range may fall short


@dataclass(frozen=True, eq=False)
class Response:
    """The generator's gain for an arbitrary waveform over its gain for a sine, less a pure delay."""

    frequency_hz: Floats
    log_gain: NDArray[np.complex128]  # nepers, and radians as the imaginary part

    def at(self, frequency_hz: Floats) -> NDArray[np.complex128]:
        """Beyond the measured tones the gain is taken to stay as it is at the nearest."""
        knots = self.frequency_hz / self.frequency_hz[-1]

        def terms(x: Floats) -> Floats:
            """Of a cubic spline with not-a-knot ends. SciPy's takes longer to import than a step to run."""
            bases = np.column_stack([x, *(np.maximum(x - knot, 0) for knot in knots[2:-2])])
            return np.column_stack([np.ones_like(x), x, x * x, bases * bases * bases])

        weights = np.linalg.solve(terms(knots), np.column_stack([self.log_gain.real, self.log_gain.imag]))
        # Straight lines between 4096 points of it are true to parts in a hundred million.
        grid = np.linspace(knots[0], 1.0, 4096)
        gain = np.exp(terms(grid) @ weights @ [1, 1j])
        return np.asarray(np.interp(frequency_hz, grid * self.frequency_hz[-1], gain))


# Each run's responses, by sample rate and carrier. The filter's setting is read back after every capture.
_MEASURED: WeakKeyDictionary[Session, dict[tuple[float, float], Response]] = WeakKeyDictionary()


def exceeds(peak_v: float, able: GeneratorCapabilities) -> bool:
    """Whether a corrected waveform with this peak is more than the generator can play."""
    return bool(peak_v > able.amplitude_max_v * 10 ** (_SHORTFALL_DB / 20))


def play_equalised(
    session: Session,
    first: Arbitrary,
    second: Arbitrary | None,
    carriers_hz: Sequence[float],
    daq_rate_hz: float,
) -> None:
    """Play waveforms of one length and rate, made of these carriers, for captures at `daq_rate_hz`.

    The loop-back reaches only output 1, so output 2 is taken to have the same filter.
    """
    able, period_s = session.bench.generator.capabilities, first.volts.size / first.rate_hz
    points = _points(first, carriers_hz, daq_rate_hz, able)
    known, conditions = _MEASURED.setdefault(session, {}), (points / period_s, max(carriers_hz))
    if conditions not in known:
        known[conditions] = _measure(session, *conditions)
    gain = known[conditions].at(np.arange(first.volts.size // 2 + 1) / period_s)

    def corrected(waveform: Arbitrary) -> Arbitrary:
        volts = np.fft.irfft(np.fft.rfft(waveform.volts, norm="forward") / gain, points, norm="forward")
        peak_v = float(np.abs(volts).max())
        excess = peak_v / able.amplitude_max_v * (1 + 1e-9)
        if exceeds(peak_v, able):
            raise RigError(
                say(
                    "To make up for its reconstruction filter the generator would have to give "
                    "{peak_v:.1f} V peak, and it reaches {amplitude_max_v:g}. Lower the plan's drive_v by "
                    "{ceil:.0f} %, or use a generator with more memory.",
                    peak_v=peak_v,
                    amplitude_max_v=able.amplitude_max_v,
                    ceil=np.ceil(100 - 100 / excess),
                )
            )
        return Arbitrary(volts / max(excess, 1.0), points / period_s)

    session.play(corrected(first), corrected(second) if second else None)


def _points(
    waveform: Arbitrary, carriers_hz: Sequence[float], daq_rate_hz: float, able: GeneratorCapabilities
) -> int:
    """How many points to play the loop with. The DAQ has no anti-alias filter, so of the lengths near the
    greatest, this is the one whose images alias furthest from the carriers."""
    from scipy.fft import next_fast_len

    period_s = waveform.volts.size / waveform.rate_hz
    rate_hz = min(_POINTS_A_CYCLE * max(carriers_hz), able.arbitrary_rate_max_hz)
    most = min(int(rate_hz * period_s), able.arbitrary_points_max, _POINTS_MAX)
    lengths = [max(waveform.volts.size, int(_RATE_CHOICE * most))]
    while (length := next_fast_len(lengths[-1] + 1)) <= most:
        lengths.append(length)
    carriers = np.array([*carriers_hz, *(-hz for hz in carriers_hz)])

    def clearance_hz(points: int) -> float:
        images_hz = np.add.outer(np.arange(1, _IMAGES + 1) * points / period_s, carriers)
        apart_hz = np.subtract.outer(images_hz, carriers)
        return float(np.abs((apart_hz + daq_rate_hz / 2) % daq_rate_hz - daq_rate_hz / 2).min())

    return max(lengths[1:] or lengths, key=clearance_hz)


def _measure(session: Session, rate_hz: float, carrier_hz: float) -> Response:
    """Hear a comb of tones played at this sample rate, and a sine, whose level cancels the gains of the
    generator's output stage and of the DAQ."""
    points = max(32, round(_AT_CARRIER * rate_hz / carrier_hz))
    step_hz = rate_hz / points
    comb = _TONE_V * np.cos(2 * np.pi / points * np.outer(_COMB, np.arange(points))).sum(axis=0)
    tones_hz = _COMB.astype(np.float64) * step_hz

    def hear(waveform: Waveform, listened_hz: Sequence[float]) -> NDArray[np.complex128]:
        signal = next(iter(session.fixture.wiring.analog))
        listen = Listen(
            {signal: RANGES_V[-1]}, tuple(listened_hz), step_hz / 8, session.bench.daq.rate_max_hz
        )
        capture = session.hear_generator(waveform, listen, _LISTEN_CYCLES / step_hz)
        return np.asarray(capture.phasors[0], dtype=np.complex128)

    top = _AT_CARRIER - 1
    sine_v = np.abs(hear(Sine(tones_hz[top], _TONE_V), [tones_hz[top]])).mean()
    heard = hear(Arbitrary(comb, rate_hz), tones_hz.tolist())
    level = np.abs(heard).mean(axis=1) / max(sine_v, 1e-12)
    level_db = 20 * np.log10(np.maximum(level[:_AT_CARRIER], 1e-12))
    if not (_PLAUSIBLE_DB[0] < level_db.min() and level_db.max() < _PLAUSIBLE_DB[1] and sine_v > _TONE_V / 2):
        raise RigError(
            say(
                "Through the loop-back, a sine of {tone_v:g} V read {sine_v:.2g} V, and the tones of an "
                "arbitrary waveform read {min:+.1f} to {max:+.1f} dB from it. No reconstruction filter "
                "explains that. Check the loop-back relay; then run `python -m "
                "rig.commissioning.hardware_tests`.",
                tone_v=_TONE_V,
                sine_v=sine_v,
                min=level_db.min(),
                max=level_db.max(),
            )
        )
    # An unknown delay, and the two instruments' unlike clocks, turn tone k by k times the angle between
    # neighbouring tones. Taking that out leaves the part of the phase that changes the waveform's shape.
    turn_rad = np.angle(heard[top] * heard[top - 1].conj())
    phase_rad = np.unwrap(np.angle((heard * np.exp(-1j * np.outer(_COMB, turn_rad))).mean(axis=1)))
    return Response(tones_hz, np.log(level) + 1j * phase_rad)
