"""The generator's signal to the DUT's transmitter, and checks on the `exciter` input that it arrived.

Both carriers go in one arbitrary waveform, as sines that start together, so their phases are tied whatever
the generator. Every loop holds a whole number of beats of f2 − f1, and so whole cycles of both.
"""

import numpy as np
from numpy.typing import NDArray

from instruments.errors import RigError
from instruments.roles import Arbitrary, Sine, Waveform
from procedures.acquisition.capture import Capture
from procedures.acquisition.equaliser import play_equalised
from procedures.acquisition.session import Session
from procedures.decoders import dpsk
from procedures.systems.speed.config import Config, setup_of
from procedures.systems.speed.settings import Setup
from reports.phrases import say

Phasors = NDArray[np.complex128]

STEADY: Phasors = np.ones(1, dtype=np.complex128)
_POINTS_A_CYCLE = 4  # of f2, at the least. `play` adds more where the generator's memory allows
_SYMBOLS = 128  # in one loop of PSK
_PLAIN_BEATS = 16  # in one loop of unmodulated carriers
_LEVEL_DB = 1.0  # how far the delivered level may be from the plan's
_DEPTH = 0.05  # likewise the depth of AM


def beat_hz(config: Config, setup: Setup) -> float:
    return config.drawing.transmitter.f2_hz / setup.m


def points(setup: Setup, beats: int) -> int:
    return _POINTS_A_CYCLE * setup.m * beats


def least_peak_v(config: Config, setup: Setup, beats: int, memory: int) -> float:
    """The peak of both carriers in a loop of `memory` points, corrected for the hold of each point.

    Every generator loses that much. Its smoothing loses more, which only a run can measure.
    """
    cycles = np.array([setup.m - 1, setup.m])
    sines = np.sin(np.outer(np.linspace(0, 2 * np.pi, 64 * setup.m), cycles))
    return config.settings.drive_v * float(np.abs(sines @ (1 / np.sinc(cycles * beats / memory))).max())


def loop(config: Config, setup: Setup, beats: int, first: Phasors, second: Phasors) -> Arbitrary:
    """A waveform `beats` long. `first` and `second` are the envelopes of f1 and f2, in units of the plan's drive."""
    spectrum = np.zeros(points(setup, beats) // 2 + 1, dtype=np.complex128)
    for cycles, envelope in (((setup.m - 1) * beats, first), (setup.m * beats, second)):
        offsets = np.rint(np.fft.fftfreq(envelope.size) * envelope.size).astype(np.intp)
        near = np.abs(offsets) < beats / 2
        spectrum[cycles + offsets[near]] += np.fft.fft(envelope, norm="forward")[near]
    volts = np.fft.irfft(spectrum * (-0.5j * config.settings.drive_v), norm="forward")
    return Arbitrary(volts, _POINTS_A_CYCLE * config.drawing.transmitter.f2_hz)


def waveform(config: Config, setup: Setup) -> Waveform:
    if setup.arrangement == "c":
        return Sine(config.drawing.transmitter.f2_hz, config.settings.drive_v)
    return loop(config, setup, beats(config, setup), _modulation(config, setup), STEADY)


def play(config: Config, bench: Session, setup: Setup, signal: Waveform | None = None) -> None:
    """Play the setup's own waveform, or another `signal` on the same carriers."""
    signal = signal or waveform(config, setup)
    if isinstance(signal, Sine):
        bench.play(signal)
    else:
        play_equalised(bench, signal, None, config.tones_hz(setup), config.settings.rate_hz)


def beats(config: Config, setup: Setup) -> int:
    """The length of the setup's loop, in beats of f2 − f1."""
    if setup.modulation == "am":
        return round(beat_hz(config, setup) / config.settings.am_hz)
    if setup.modulation == "psk":
        return round(_SYMBOLS * beat_hz(config, setup) / config.settings.baud)
    return _PLAIN_BEATS


def data_errors(config: Config, capture: Capture, signal: str) -> NDArray[np.bool_]:
    """For each bit that f1 carried on this signal, whether it is wrong."""
    setup = setup_of(capture)
    baud = _SYMBOLS * beat_hz(config, setup) / beats(config, setup)
    received = dpsk.demodulate(capture.phasor(signal, 1), capture.rate_hz, baud, setup.phases)
    return dpsk.errors(received.bits, _bits(setup), setup.phases)


def confirm(config: Config, capture: Capture) -> None:
    """Raise RigError unless the exciter carried the capture's setup throughout."""
    setup = setup_of(capture)
    confirm_level(config, capture, 0, STEADY)
    if setup.arrangement != "c":
        confirm_level(config, capture, 1, _modulation(config, setup))
    if setup.modulation == "am":
        level = np.abs(capture.phasor("exciter", 1))
        depth = np.sqrt(2) * level.std() / level.mean()
        if abs(depth - config.settings.am_depth) > _DEPTH:
            raise undelivered(
                capture,
                say(
                    "AM of depth {depth:.2f}, not {am_depth:g}",
                    depth=depth,
                    am_depth=config.settings.am_depth,
                ),
            )
    if setup.modulation == "psk" and data_errors(config, capture, "exciter").any():
        raise undelivered(capture, say("data other than was sent"))


def confirm_level(config: Config, capture: Capture, tone: int, envelope: Phasors) -> None:
    """Raise RigError unless one carrier had the level of this envelope in every 50 ms of the capture."""
    wanted = (config.settings.drive_v / 2) ** 2 * np.mean(np.abs(envelope) ** 2)
    power = np.abs(capture.phasor("exciter", tone)) ** 2
    parts = np.array_split(power, max(1, int(power.size / capture.rate_hz / 0.05)))
    off_db = max((10 * np.log10(max(part.mean() / wanted, 1e-20)) for part in parts), key=abs)
    if abs(off_db) > _LEVEL_DB:
        raise undelivered(
            capture,
            say(
                "{tones_hz:g} Hz at {off_db:+.1f} dB from the plan's drive",
                tones_hz=capture.tones_hz[tone],
                off_db=off_db,
            ),
        )


def undelivered(capture: Capture, found: str) -> RigError:
    return RigError(
        say(
            "In capture `{name}` the exciter carried {found}, so the unit cannot be judged. Check the "
            "generator, its cable to the transmitter's 50 Ω input, and the lead to the DAQ's `exciter` "
            "input.",
            name=capture.name,
            found=found,
        )
    )


def _bits(setup: Setup) -> dpsk.Bits:
    return dpsk.closed(dpsk.prbs((_SYMBOLS - 1) * dpsk.bits_per_symbol(setup.phases)), setup.phases)


def _modulation(config: Config, setup: Setup) -> Phasors:
    """f1's envelope over one loop. It stays under 1 between its samples too."""
    if setup.modulation == "am":
        depth = config.settings.am_depth
        return (1 + depth * np.cos(np.arange(8) * np.pi / 4) + 0j) / (1 + depth)
    if setup.modulation == "psk":
        envelope = dpsk.envelope(_bits(setup), setup.phases, 16 * _SYMBOLS)
        return np.asarray(0.99 * envelope / np.abs(envelope).max())
    return STEADY
