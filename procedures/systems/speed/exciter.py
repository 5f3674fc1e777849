"""What the generator feeds the transmitter, and the proof that it did.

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
from procedures.systems.speed.section import Section, setup_of
from procedures.systems.speed.settings import Setup

Phasors = NDArray[np.complex128]

STEADY: Phasors = np.ones(1, dtype=np.complex128)
_POINTS_A_CYCLE = 4  # of f2, at the least. `play` adds more where the generator's memory allows
_SYMBOLS = 128
_PLAIN_BEATS = 16
_LEVEL_DB = 1.0
_DEPTH = 0.05


def beat_hz(section: Section, setup: Setup) -> float:
    return section.drawing.transmitter.f2_hz / setup.m


def points(setup: Setup, beats: int) -> int:
    return _POINTS_A_CYCLE * setup.m * beats


def loop(section: Section, setup: Setup, beats: int, first: Phasors, second: Phasors) -> Arbitrary:
    """f1 and f2 for so many beats, with evenly sampled envelopes in which 1 is the plan's drive."""
    spectrum = np.zeros(points(setup, beats) // 2 + 1, dtype=np.complex128)
    for cycles, envelope in (((setup.m - 1) * beats, first), (setup.m * beats, second)):
        offsets = np.rint(np.fft.fftfreq(envelope.size) * envelope.size).astype(np.intp)
        near = np.abs(offsets) < beats / 2
        spectrum[cycles + offsets[near]] += np.fft.fft(envelope, norm="forward")[near]
    volts = np.fft.irfft(spectrum * (-0.5j * section.settings.drive_v), norm="forward")
    return Arbitrary(volts, _POINTS_A_CYCLE * section.drawing.transmitter.f2_hz)


def waveform(section: Section, setup: Setup) -> Waveform:
    if setup.arrangement == "c":
        return Sine(section.drawing.transmitter.f2_hz, section.settings.drive_v)
    return loop(section, setup, beats(section, setup), _modulation(section, setup), STEADY)


def play(section: Section, session: Session, setup: Setup, signal: Waveform | None = None) -> None:
    """Play the setup's own waveform, or another `signal` on the same carriers."""
    signal = signal or waveform(section, setup)
    if isinstance(signal, Sine):
        session.play(signal)
    else:
        play_equalised(session, signal, None, section.tones_hz(setup), section.settings.rate_hz)


def beats(section: Section, setup: Setup) -> int:
    if setup.modulation == "am":
        return round(beat_hz(section, setup) / section.settings.am_hz)
    if setup.modulation == "psk":
        return round(_SYMBOLS * beat_hz(section, setup) / section.settings.baud)
    return _PLAIN_BEATS


def data_errors(section: Section, capture: Capture, signal: str) -> NDArray[np.bool_]:
    """For each bit that f1 carried on this signal, whether it is wrong."""
    setup = setup_of(capture)
    baud = _SYMBOLS * beat_hz(section, setup) / beats(section, setup)
    received = dpsk.demodulate(capture.phasor(signal, 1), capture.rate_hz, baud, setup.phases)
    return dpsk.errors(received.bits, _bits(setup), setup.phases)


def confirm(section: Section, capture: Capture) -> None:
    """Raise RigError unless the exciter carried the capture's setup throughout."""
    setup = setup_of(capture)
    confirm_level(section, capture, 0, STEADY)
    if setup.arrangement != "c":
        confirm_level(section, capture, 1, _modulation(section, setup))
    if setup.modulation == "am":
        level = np.abs(capture.phasor("exciter", 1))
        depth = np.sqrt(2) * level.std() / level.mean()
        if abs(depth - section.settings.am_depth) > _DEPTH:
            raise undelivered(capture, f"AM of depth {depth:.2f}, not {section.settings.am_depth:g}")
    if setup.modulation == "psk" and data_errors(section, capture, "exciter").any():
        raise undelivered(capture, "data other than was sent")


def confirm_level(section: Section, capture: Capture, tone: int, envelope: Phasors) -> None:
    wanted = (section.settings.drive_v / 2) ** 2 * np.mean(np.abs(envelope) ** 2)
    power = np.abs(capture.phasor("exciter", tone)) ** 2
    parts = np.array_split(power, max(1, int(power.size / capture.rate_hz / 0.05)))
    off_db = max((10 * np.log10(max(part.mean() / wanted, 1e-20)) for part in parts), key=abs)
    if abs(off_db) > _LEVEL_DB:
        raise undelivered(capture, f"{capture.tones_hz[tone]:g} Hz at {off_db:+.1f} dB from the plan's drive")


def undelivered(capture: Capture, what: str) -> RigError:
    return RigError(
        f"In capture `{capture.name}` the exciter carried {what}, so the unit cannot be judged. Check the "
        "generator, its cable to the transmitter's 50 Ω input, and the lead to the DAQ's `exciter` input."
    )


def _bits(setup: Setup) -> dpsk.Bits:
    return dpsk.closed(dpsk.prbs((_SYMBOLS - 1) * dpsk.bits_per_symbol(setup.phases)), setup.phases)


def _modulation(section: Section, setup: Setup) -> Phasors:
    """f1's envelope over one loop. It stays under 1 between its samples too."""
    if setup.modulation == "am":
        depth = section.settings.am_depth
        return (1 + depth * np.cos(np.arange(8) * np.pi / 4) + 0j) / (1 + depth)
    if setup.modulation == "psk":
        envelope = dpsk.envelope(_bits(setup), setup.phases, 16 * _SYMBOLS)
        return np.asarray(0.99 * envelope / np.abs(envelope).max())
    return STEADY
