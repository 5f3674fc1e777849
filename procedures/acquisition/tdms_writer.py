"""Raw samples written as TDMS while they stream, for looking into a failure."""

import re
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fixtures.physics.field import Floats
from instruments.roles import Stream


class RawWriter:
    """Group `analog` holds the converters' codes with their scaling to volts; `slow` the encoder and lines."""

    def __init__(
        self, folder: Path, name: str, signals: tuple[str, ...], stream: Stream, divisor: int
    ) -> None:
        from nptdms import TdmsWriter

        folder.mkdir(parents=True, exist_ok=True)
        # The number keeps files in order, and apart where two names differ only in punctuation.
        stem = f"{sum(1 for _ in folder.iterdir()) + 1:03d}-{re.sub(r'[^A-Za-z0-9.]+', '-', name)[:80]}"
        self._writer = TdmsWriter(str(folder / f"{stem}.tdms"))
        self._signals = signals
        slow = {
            "wf_increment": divisor / stream.rate_hz,
            "wf_start_offset": getattr(stream, "slow_first", 0) / stream.rate_hz,
        }
        self._properties: dict[str, dict[str, Any]] = {
            "position": {**slow, "unit_string": "m"},
            "lines": slow,
            **{
                signal: _scaled(stream.rate_hz, row)
                for signal, row in zip(signals, stream.scaling, strict=True)
            },
        }

    def __enter__(self) -> Self:
        self._writer.open()
        return self

    def __exit__(self, *_: object) -> None:
        self._writer.close()

    def write(self, codes: NDArray[np.int16], position_m: Floats, lines: NDArray[np.uint8]) -> None:
        from nptdms import ChannelObject

        channels: list[tuple[str, str, NDArray[Any]]] = [
            *(("analog", signal, row) for signal, row in zip(self._signals, codes, strict=True)),
            ("slow", "position", position_m),
            ("slow", "lines", lines),
        ]
        self._writer.write_segment(
            [
                ChannelObject(group, name, np.ascontiguousarray(data), self._properties.pop(name, None))
                for group, name, data in channels
                if data.size
            ]
        )


def _scaled(rate_hz: float, coefficients: Floats) -> dict[str, Any]:
    return {
        "wf_increment": 1 / rate_hz,
        "wf_start_offset": 0.0,
        "unit_string": "V",
        "NI_Scaling_Status": "unscaled",
        "NI_Number_Of_Scales": 1,
        "NI_Scale[0]_Scale_Type": "Polynomial",
        "NI_Scale[0]_Polynomial_Coefficients_Size": len(coefficients),
        **{f"NI_Scale[0]_Polynomial_Coefficients[{i}]": float(c) for i, c in enumerate(coefficients)},
    }
