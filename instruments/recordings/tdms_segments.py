"""Additions to npTDMS: the history of properties along a file, partial reads of long chunks, and bounds.

This is the only module that uses npTDMS's private names.
"""

import io
import struct
from bisect import bisect_right
from collections import defaultdict
from typing import Any, BinaryIO

import numpy as np
from nptdms import TdmsFile, daqmx
from nptdms.base_segment import RawChannelDataChunk
from nptdms.common import toc_properties
from nptdms.daqmx import DaqmxSegmentObject
from numpy.typing import NDArray

_LONG_CHUNK_BYTES = 1 << 22
_READ_BYTES = 1 << 23
# A file cut within its first chunk of raw DAQmx data is shorter than that chunk, but not by more than this.
_MOST_MISSING_BYTES = 1 << 25


def _is_watched(name: str) -> bool:
    return name in ("wf_start_time", "wf_start_offset", "wf_increment") or name.startswith("NI_Scale[")


class _Bounded:
    """A file whose reads ask for no more than its size. Python sets memory aside for all that is asked."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        self._file, self.size = file, size

    def read(self, count: int = -1) -> bytes:
        return self._file.read(min(count, self.size))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)


class _CheckedDaqmx(daqmx.DaqMxMetadata):  # type: ignore[misc]
    """npTDMS makes an array for a DAQmx index's buffer widths before it reads them, so their count is checked."""

    def __init__(self, file: Any, order: str, scaler_type: int, *others: Any) -> None:
        if isinstance(file, _Bounded):
            start = file.tell()
            (scalers,) = struct.unpack(f"{order}12xI", file.read(16))
            file.seek(scalers * (17 if scaler_type == daqmx.DIGITAL_LINE_SCALER else 20), io.SEEK_CUR)
            if 4 * struct.unpack(f"{order}I", file.read(4))[0] > file.size:
                raise ValueError("it lists more buffers than it has room for")
            file.seek(start)
        super().__init__(file, order, scaler_type, *others)


daqmx.DaqMxMetadata = _CheckedDaqmx


class SegmentedFile(TdmsFile):  # type: ignore[misc]
    """`history[path][property]` lists each new value with the index of the first sample that it holds for."""

    def __init__(self, file: BinaryIO) -> None:
        self.history: dict[str, dict[str, list[tuple[int, Any]]]] = defaultdict(lambda: defaultdict(list))
        self.unread_bytes = file.seek(0, io.SEEK_END)
        self._source, self._size = file, self.unread_bytes
        self._long: dict[str, list[tuple[int, Any]]] = defaultdict(list)
        file.seek(0)
        super().__init__(
            _Bounded(file, self._size), raw_timestamps=True, read_metadata_only=True, keep_open=True
        )

    def _read_file(self, reader: Any, *options: Any) -> None:
        read_segment = reader._read_segment_metadata

        def watched(*arguments: Any) -> Any:
            try:
                segment, properties = read_segment(*arguments)
            except ValueError:
                if self.unread_bytes == self._size:
                    raise
                # A crash has left other bytes after the last whole segment.
                raise EOFError from None
            self._note(segment, properties or {}, reader.object_metadata)
            return segment, properties

        reader._read_segment_metadata = watched
        super()._read_file(reader, *options)

    def _note(self, segment: Any, properties: dict[str, Any], so_far: dict[str, Any]) -> None:
        def count(path: str) -> int:
            return int(so_far[path].num_values) if path in so_far else 0

        self.unread_bytes = self._size - segment.next_segment_pos
        for path, pairs in properties.items():
            for name, value in pairs:
                if _is_watched(name):
                    values = self.history[path][name]
                    if not values or values[-1][1] != value:
                        values.append((count(path), value))
        is_raw = any(isinstance(each, DaqmxSegmentObject) for each in segment.ordered_objects)
        if is_raw and segment.num_chunks and segment._get_chunk_size() > self._size + _MOST_MISSING_BYTES:
            raise ValueError("a chunk of samples is far longer than the file")
        if segment._get_chunk_size() > _LONG_CHUNK_BYTES:
            for each in segment.ordered_objects:
                if each.has_data and each.number_values and not isinstance(each, DaqmxSegmentObject):
                    self._long[each.path].append((count(each.path), segment))

    def read_values(self, channel: Any, first: int, stop: int) -> NDArray[Any]:
        """Scaled values. npTDMS would load each chunk whole, and one chunk may be the whole file."""
        long = self._long[channel.path]
        parts = [np.empty(0, np.float32)]
        while first < stop:
            later = bisect_right(long, first, key=lambda each: each[0])
            raw = self._within(channel.path, *long[later - 1], first, stop) if later else None
            if raw is None:
                end = min(stop, long[later][0]) if later < len(long) else stop
                parts.append(channel.read_data(first, end - first))
            else:
                parts.append(channel._scale_data(RawChannelDataChunk.channel_data(raw)))
            if not len(parts[-1]):
                raise ValueError("samples are missing")
            first += len(parts[-1])
        return parts[1] if len(parts) == 2 else np.concatenate(parts)

    def _within(self, path: str, origin: int, segment: Any, first: int, stop: int) -> NDArray[Any] | None:
        """Raw values from `first` to at most the end of its chunk, or None if it lies beyond this segment."""
        objects = [each for each in segment.ordered_objects if each.has_data]
        place = [each.path for each in objects].index(path)
        own = objects[place]
        chunk, offset = divmod(first - origin, own.number_values)
        short = segment.final_chunk_lengths_override if chunk == segment.num_chunks - 1 else None
        lengths = [each.number_values if short is None else short.get(each.path, 0) for each in objects]
        if chunk >= segment.num_chunks or offset >= lengths[place]:
            return None
        big_endian = segment.toc_mask & toc_properties["kTocBigEndian"]
        dtype = np.dtype(own.data_type.nptype).newbyteorder(">" if big_endian else "<")
        if segment.toc_mask & toc_properties["kTocInterleavedData"]:
            stride = sum(each.data_type.size for each in objects)
            before = sum(each.data_type.size for each in objects[:place])
        else:
            stride = dtype.itemsize
            before = sum(
                each.data_size * length // max(each.number_values, 1)
                for each, length in zip(objects[:place], lengths, strict=False)
            )
        count = min(stop - first, lengths[place] - offset, _READ_BYTES // stride)
        self._source.seek(
            segment.data_position + chunk * segment._get_chunk_size() + before + offset * stride
        )
        data = self._source.read((count - 1) * stride + dtype.itemsize)
        return np.ndarray(count, dtype, data, strides=stride).astype(dtype.newbyteorder("="))
