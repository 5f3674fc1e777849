"""A short look at one analog input, as a spectrum."""

from typing import Any

import numpy as np

from instruments.roles import Acquisition, Digitizer

_SAMPLES, _COLUMNS = 16_000, 500
_FULL_SCALE = 32767
# A five-term flat-top window: a tone reads true within 0.01 dB wherever it falls between two bins.
_FLAT_TOP = (0.21557895, -0.41663158, 0.277263158, -0.083578947, 0.006947368)


def spectrum(daq: Digitizer, channel: int, range_v: float, span_hz: float) -> dict[str, Any]:
    """Levels are dBV peak, in equal columns from 0 to `span_hz`; each shows its strongest bin."""
    with daq.stream(Acquisition((channel,), (range_v,), min(2 * span_hz, daq.rate_max_hz))) as stream:
        codes = stream.read(_SAMPLES).codes[0]
        volts, rate_hz = (
            np.polynomial.polynomial.polyval(codes.astype(float), stream.scaling[0]),
            stream.rate_hz,
        )
    angle = 2 * np.pi * np.arange(_SAMPLES) / _SAMPLES
    window = np.cos(np.outer(angle, range(len(_FLAT_TOP)))) @ _FLAT_TOP
    peak_v = np.abs(np.fft.rfft((volts - volts.mean()) * window))[:-1] * 2 / window.sum()
    level_db = 20 * np.log10(np.maximum(peak_v, 1e-9))
    return {
        "span_hz": rate_hz / 2,
        "levels_db": level_db.reshape(_COLUMNS, -1).max(axis=1).round(1).tolist(),
        "peak_hz": float(level_db.argmax() * rate_hz / _SAMPLES),
        "peak_v": float(peak_v.max()),
        "clipped": bool(codes.max() >= _FULL_SCALE or codes.min() <= -_FULL_SCALE),
    }
