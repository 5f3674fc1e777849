"""Listening to all the analog inputs at once, whatever is meant to be on them."""

import threading
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fixtures.files.fixture import Fixture, Wiring
from fixtures.physics.field import Floats
from instruments.roles import Arbitrary, Move, Sine, Waveform
from procedures.acquisition.bench import Bench
from procedures.acquisition.capture import Capture
from procedures.acquisition.events import Operator, RunObserver
from procedures.acquisition.recorder import Listen
from procedures.acquisition.session import Session

INPUTS = 8
CARRIER_HZ, DRIVE_V = 30e3, 3.0
TONE = Sine(CARRIER_HZ, DRIVE_V)


def lopsided() -> Arbitrary:
    """cos ωt + ½·cos 2ωt. Unlike a sine it differs from its negative, so its polarity needs no reference."""
    angle = 2 * np.pi * np.arange(3000) / 100
    return Arbitrary(DRIVE_V / 1.5 * (np.cos(angle) + np.cos(2 * angle) / 2), 100 * CARRIER_HZ)


def harmonic_ratio(capture: Capture) -> NDArray[np.complex128]:
    """The second tone over the first on each input, turned back by twice the first's phase."""
    first, second = capture.phasors.astype(np.complex128).transpose(1, 0, 2)
    return np.asarray((second * np.conj(first) ** 2).mean(axis=1) / (np.abs(first) ** 3 + 1e-30).mean(axis=1))


def volts(capture: Capture, tone: int = 0) -> Floats:
    return np.asarray(np.abs(capture.phasors[:, tone]).mean(axis=1), dtype=np.float64)


class Listener:
    def __init__(self, bench: Bench, operator: Operator, abort: threading.Event) -> None:
        self.session = Session(bench, RunObserver(), operator, abort, lambda _: None)
        wiring = Wiring(analog={f"ai{number}": number for number in range(INPUTS)})
        self.session.fixture = Fixture.model_construct(format=1, system="", name="Inputs", wiring=wiring)

    def hear(
        self,
        first: Waveform | None,
        second: Waveform | None = None,
        *,
        summed: bool = False,
        tones_hz: tuple[float, ...] = (CARRIER_HZ, 2 * CARRIER_HZ),
        ranges_v: Sequence[float] = (10.0,) * INPUTS,
        rate_hz: float = 250e3,
        seconds: float = 0.04,
        along: Move | None = None,
    ) -> Capture:
        """Play, listen at rest or during a move, and switch off again. Row n of the capture is input n."""
        session = self.session
        signals = {f"ai{number}": range_v for number, range_v in enumerate(ranges_v)}
        if first or second:
            session.play(first, second, summed=summed)
        with session.capture("wiring", Listen(signals, tones_hz, 1e3, rate_hz, lines=True)) as recorder:
            if along is None:
                recorder.wait(seconds)
            else:
                recorder.travel(along)
        session.silence()
        return recorder.capture

    def polarities(self, output: int) -> list[int]:
        """1 for each input that has this output the right way up, -1 if reversed, 0 if there is no telling."""
        if not self.session.bench.generator.capabilities.arbitrary_points_max:
            return [0] * INPUTS
        capture = self.hear(lopsided()) if output == 1 else self.hear(None, lopsided())
        return [int(np.sign(r.real)) if abs(abs(r.real) - 0.5) < 0.1 else 0 for r in harmonic_ratio(capture)]
