"""The generator's signals: a loop of start-stop frames on f1, and plain f2 locked to f1."""

from functools import cache

import numpy as np

from fixtures.systems.point_code import Drawing
from instruments.roles import Arbitrary
from procedures.decoders import dpsk
from procedures.decoders.start_stop import FRAME_BITS, framed

_FRAMES, _IDLE_BITS = 50, 16
LOOP_BITS = _FRAMES * FRAME_BITS + _IDLE_BITS  # whole symbols of 1, 2 and 3 bits
_POINTS_A_CYCLE = 5  # of f2, at the least. More are added where the generator's memory allows


@cache
def message(phases: int) -> dpsk.Bits:
    """Frames of the test pattern, then an idle spell. The last byte is chosen so that the phase loops."""
    payload = np.packbits(dpsk.prbs(8 * (_FRAMES - 1))).tobytes()
    width = dpsk.bits_per_symbol(phases)
    candidates = (framed(payload + bytes([last]), _IDLE_BITS) for last in range(256))
    return next(bits for bits in candidates if np.array_equal(dpsk.closed(bits[:-width], phases), bits))


def points(drawing: Drawing, phases: int) -> int:
    """The least number of points that the generator's memory must hold for one loop."""
    return round(LOOP_BITS / dpsk.bits_per_symbol(phases) / drawing.baud * _POINTS_A_CYCLE * drawing.f2_hz)


def carrier_v(drawing: Drawing, drive_v: float) -> float:
    """The peak of each carrier. On the vehicle they share one output."""
    return drive_v if drawing.transmitter == "ground" else drive_v / 2


def data_rms(phases: int) -> float:
    """The root mean square of the data carrier's envelope, over its peak."""
    return 1 / float(np.abs(dpsk.envelope(message(phases), phases, 16 * LOOP_BITS)).max())


def waveforms(drawing: Drawing, phases: int, drive_v: float) -> tuple[Arbitrary, Arbitrary | None]:
    """For outputs 1 and 2. f2 is a table too, so that it meets the same delay in the generator as f1."""
    peak_v, rate_hz = carrier_v(drawing, drive_v), _POINTS_A_CYCLE * drawing.f2_hz
    data = dpsk.waveform(
        message(phases), phases, baud=drawing.baud, carrier_hz=drawing.f1_hz, peak_v=peak_v, rate_hz=rate_hz
    )
    plain = peak_v * np.sin(2 * np.pi / _POINTS_A_CYCLE * np.arange(data.volts.size))
    if drawing.transmitter == "ground":
        return data, Arbitrary(plain, rate_hz)
    return Arbitrary(data.volts + plain, rate_hz), None
