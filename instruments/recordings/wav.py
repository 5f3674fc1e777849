"""WAV in its RIFF, RIFX, RF64, BW64 and Wave64 containers: integer or float, plain or extensible."""

import html
import io
import re
import struct
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import BinaryIO

import numpy as np

from instruments.recordings.errors import Unreadable
from instruments.recordings.model import MOST_CHANNELS, Channel, Samples, Timing

MAGIC = (b"RIFF", b"RIFX", b"RF64", b"BW64", b"riff")

_INTEGER, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_UNKNOWN_SIZE = 0xFFFFFFFF
_MOST_CHUNKS = 10_000
_MOST_HEADER_BYTES = 1 << 20
_READ_BYTES = 1 << 23


@dataclass(frozen=True)
class _Format:
    order: str
    is_float: bool
    channels: int
    rate_hz: int
    width: int  # bytes in a sample
    bits: int  # of which these, the highest, are used

    @property
    def frame(self) -> int:
        return self.channels * self.width


def read_wav(file: BinaryIO, warnings: list[str]) -> list[Channel]:
    """Full scale is 1.0."""
    container = _Container(file)
    headers, offset, size = container.scan(warnings)
    if b"fmt " not in headers:
        raise Unreadable("This WAV file has no format chunk: it is damaged or cut short. Save it again.")
    form = _format(headers[b"fmt "], container.order)

    # The channels are interleaved, and are asked for one after another.
    @lru_cache(maxsize=1)
    def frames(first: int, stop: int) -> bytes:
        file.seek(offset + first * form.frame)
        data = file.read((stop - first) * form.frame)
        if len(data) != (stop - first) * form.frame:
            raise Unreadable("The file shrank while it was being read. Try again when it is finished.")
        return data

    def read(channel: int, first: int, stop: int) -> Samples:
        step = _READ_BYTES // form.frame
        parts = [_decode(frames(at, min(at + step, stop)), form, channel) for at in range(first, stop, step)]
        return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0, np.float32), *parts])

    names = _track_names(headers.get(b"iXML", b""))
    rails = None if form.is_float else (-1.0, 1 - 2.0 ** (1 - form.bits))
    timing = Timing(float(form.rate_hz) or None)
    return [
        Channel(
            names.get(index, str(index)), "", size // form.frame, timing, partial(read, index), rails=rails
        )
        for index in range(form.channels)
    ]


class _Container:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._size = file.seek(0, io.SEEK_END)
        file.seek(0)
        start = file.read(40)
        self.order = ">" if start.startswith(b"RIFX") else "<"
        # Wave64 names its chunks by GUIDs that begin with the usual four letters.
        self._wide = start.startswith(b"riff")
        self._header = struct.Struct("<4s12xQ" if self._wide else f"{self.order}4sI")
        if (start[24:28] if self._wide else start[8:12]).upper() != b"WAVE":
            raise Unreadable("It starts like a WAV file, but is not one, or is cut short. Save it again.")

    def scan(self, warnings: list[str]) -> tuple[dict[bytes, bytes], int, int]:
        """The chunks that describe the samples, and the samples' offset and size."""
        headers: dict[bytes, bytes] = {}
        data = None
        at = 40 if self._wide else 12
        for _ in range(_MOST_CHUNKS):
            if (chunk := self._chunk(at)) is None:
                break
            name, size = chunk
            at += self._header.size
            if name == b"data" and data:
                warnings.append("The file has a second block of samples, which was not read.")
            elif name == b"data":
                if size == _UNKNOWN_SIZE and len(headers.get(b"ds64", b"")) >= 16:
                    (size,) = struct.unpack_from("<Q", headers[b"ds64"], 8)
                size = self._true_size(at, size, warnings)
                data = at, size
            elif name in (b"fmt ", b"ds64", b"iXML"):
                headers.setdefault(name, self._file.read(min(size, _MOST_HEADER_BYTES)))
            at = self._after(at, size)
        if data is None:
            raise Unreadable("This WAV file has no samples: it is damaged or cut short. Save it again.")
        return headers, *data

    def _chunk(self, at: int) -> tuple[bytes, int] | None:
        if at + self._header.size > self._size:
            return None
        self._file.seek(at)
        name, size = self._header.unpack(self._file.read(self._header.size))
        return name, max(0, size - self._header.size) if self._wide else size

    def _is_chunk(self, at: int) -> bool:
        chunk = self._chunk(at)
        return bool(chunk and re.fullmatch(rb"[\w ]{4}", chunk[0]) and at + chunk[1] <= self._size)

    def _after(self, at: int, size: int) -> int:
        padded = at + size + -size % (8 if self._wide else 2)
        # Some writers leave out the padding.
        return at + size if not self._is_chunk(padded) and self._is_chunk(at + size) else padded

    def _true_size(self, at: int, stated: int, warnings: list[str]) -> int:
        present = self._size - at
        if stated > present and stated not in (_UNKNOWN_SIZE, _UNKNOWN_SIZE >> 1):
            warnings.append(
                f"The file is truncated: it holds {present} of the {stated} bytes of samples that its header "
                "promises. What is there was read."
            )
            return present
        if stated <= present:
            # A 32-bit size wraps round in a file of over 4 GB.
            for size in range(stated, present + 1, 1 << 32):
                after = self._after(at, size)
                self._file.seek(min(after, self._size))
                is_tag = self._file.read(3) in (b"ID3", b"TAG")
                if after + self._header.size > self._size or is_tag or self._is_chunk(after):
                    return size
            if stated and self._ends_after(at + stated):
                warnings.append("The file is truncated or damaged after its samples, which are whole.")
                return stated
        warnings.append(
            "The file is unfinished: its header does not give the samples' true length. "
            "They were read to the end of the file."
        )
        return present

    def _ends_after(self, at: int) -> bool:
        """Whether the container's own size leaves room for further chunks."""
        chunk = self._chunk(0)
        return bool(chunk and at + self._header.size < chunk[1] < _UNKNOWN_SIZE >> 1)


def _format(chunk: bytes, order: str) -> _Format:
    if len(chunk) < 16:
        raise Unreadable("This WAV file's format chunk is cut short. Save it again.")
    tag, channels, rate_hz, _, frame, bits = struct.unpack_from(f"{order}HHIIHH", chunk)
    if tag == _EXTENSIBLE and len(chunk) >= 28:
        valid, _, tag = struct.unpack_from(f"{order}HII", chunk, 18)
        bits = valid or bits
    if tag not in (_INTEGER, _FLOAT):
        raise Unreadable(f"This WAV file is compressed (format {tag:#x}). Save it as PCM or float.")
    width = frame // channels if 0 < channels <= MOST_CHANNELS and frame % channels == 0 else 0
    if width not in ((4, 8) if tag == _FLOAT else (1, 2, 3, 4, 8)) or not 0 < bits <= 8 * width:
        raise Unreadable(
            f"This WAV file's header makes no sense: {channels} channels of {bits} bits in {frame} bytes. "
            "Save it again."
        )
    return _Format(order, tag == _FLOAT, channels, rate_hz, width, bits)


def _decode(data: bytes, form: _Format, channel: int) -> Samples:
    if form.width == 3:
        widened = np.zeros((len(data) // form.frame, 4), np.uint8)
        triples = np.frombuffer(data, np.uint8).reshape(-1, form.channels, 3)[:, channel]
        widened[:, 1:] = triples if form.order == "<" else triples[:, ::-1]
        return widened.view("<i4")[:, 0].astype(np.float32) * np.float32(2.0**-31)
    kind = "f" if form.is_float else "u" if form.width == 1 else "i"
    codes = np.frombuffer(data, f"{form.order}{kind}{form.width}")[channel :: form.channels]
    values: Samples = codes.astype(np.float32 if form.width <= (4 if form.is_float else 2) else np.float64)
    if kind == "u":
        values -= 128
    if not form.is_float:
        values *= 2.0 ** (1 - 8 * form.width)
    return values


def _track_names(ixml: bytes) -> dict[int, str]:
    """Recorders pad their iXML and often leave it ill-formed, so it is searched rather than parsed."""
    names = {}
    for order, track in enumerate(ixml.decode("utf-8", "replace").split("<TRACK>")[1:]):
        name = re.search(r"<NAME>([^<]{1,200})</NAME>", track)
        place = re.search(r"<INTERLEAVE_INDEX>\s*(\d{1,5})", track)
        if name and name[1].strip():
            names[int(place[1]) - 1 if place else order] = html.unescape(name[1].strip())
    return names
