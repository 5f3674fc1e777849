"""Raw samples written as TDMS while they stream, for looking into a failure."""

import re
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fixtures.physics.field import Floats
from instruments.roles import Stream

_SEGMENT_SAMPLES = 1_000_000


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
        self._held: list[tuple[NDArray[Any], ...]] = []
        self._thread = ThreadPoolExecutor(1, "raw samples")
        self._writing: Future[None] | None = None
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
        with closing(self._writer), self._thread:
            self._hand_over()
            self._wait()

    def write(self, codes: NDArray[np.int16], position_m: Floats, lines: NDArray[np.uint8]) -> None:
        """Blocks are gathered and written on another thread, so a full disk raises at a later call or at the end."""
        self._held.append((codes.copy(), position_m, lines.copy()))  # a driver may use its arrays again
        if sum(block[0].size for block in self._held) >= _SEGMENT_SAMPLES:
            self._hand_over()

    def _hand_over(self) -> None:
        blocks, self._held = self._held, []
        self._wait()
        if blocks:
            self._writing = self._thread.submit(self._write_segment, blocks)

    def _wait(self) -> None:
        writing, self._writing = self._writing, None
        if writing is not None:
            writing.result()

    def _write_segment(self, blocks: list[tuple[NDArray[Any], ...]]) -> None:
        from nptdms import ChannelObject

        codes, position_m, lines = (np.concatenate(parts, axis=-1) for parts in zip(*blocks, strict=True))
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
