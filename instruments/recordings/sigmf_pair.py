"""SigMF, through the sigmf library: a .sigmf-meta beside its .sigmf-data, or both in a .sigmf archive."""

import json
import re
import tarfile
import warnings as python_warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from instruments.recordings.errors import Unreadable, require_library
from instruments.recordings.model import MOST_CHANNELS, Channel, Samples, Timing
from instruments.recordings.timeline import from_segments

_META, _DATA = ".sigmf-meta", ".sigmf-data"
_MOST_META_BYTES = 1 << 24
_MOST_MEMBERS = 100
_READ_VALUES = 1 << 20


def is_sigmf(start: bytes, path: Path) -> bool:
    """The samples have no header, so they alone are known by their name."""
    is_meta = start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{") and b'"core:' in start
    return is_meta or start[257:262] == b"ustar" or path.suffix.lower() in (_META, _DATA)


def read_sigmf(start: bytes, path: Path, warnings: list[str]) -> list[Channel]:
    """SigMF has no unit. Integers are scaled to a full scale of 1.0."""
    require_library("sigmf", "A SigMF recording")
    from sigmf import SigMFFile
    from sigmf.error import SigMFFileError

    with _guarded():
        archived = start[257:262] == b"ustar"
        metadata, data, offset, size = _from_archive(path) if archived else _from_pair(path)
        settings, captures = metadata["global"], metadata.get("captures", [])
        count = settings.get("core:num_channels", 1)
        if not re.fullmatch(r"[rc](f32|f64|[iu](8|16|32))(_[lb]e)?", str(settings.get("core:datatype"))):
            raise ValueError(f"core:datatype is {settings.get('core:datatype')!r}")
        if type(count) is not int or not 0 < count <= MOST_CHANNELS:
            raise ValueError(f"core:num_channels is {count!r}")
        if any(each.get("core:header_bytes") for each in captures[1:]):
            raise Unreadable("It has headers among its samples. Save each capture in a file of its own.")
        skipped = captures[0].get("core:header_bytes", 0) if captures else 0
        trailing = settings.get("core:trailing_bytes", 0)
        if min(skipped, trailing) < 0:
            raise ValueError("a count of bytes is negative")

        dataset = SigMFFile({"global": settings, "captures": [], "annotations": []})
        samples, spare = divmod(size - skipped - trailing, dataset.get_sample_size() * count)
        if samples <= 0:
            return []
        whole = size - skipped - trailing - spare
        dataset.set_data_file(data, skip_checksum=True, offset=offset + skipped, size_bytes=whole)
        if spare:
            warnings.append("The file seems truncated: its last sample is incomplete and was left out.")
        if "core:sha512" in settings and not archived:
            try:
                dataset.calculate_hash()
            except SigMFFileError:
                warnings.append("The samples do not match their checksum: the file is truncated or damaged.")
        timing = _timing(settings.get("core:sample_rate"), captures, warnings)

    parts = {"I": np.real, "Q": np.imag} if dataset.is_complex_data else {"": np.real}
    if dataset.is_complex_data:
        warnings.append("The samples are I and Q: frequencies in them count from the centre frequency.")
    return [
        Channel(f"{letter}{index}", "", samples, timing, partial(_read, dataset, count, index, part))
        for index in range(count)
        for letter, part in parts.items()
    ]


@contextmanager
def _guarded() -> Iterator[None]:
    """Turn the many ways in which ill-formed metadata can fail into one."""
    try:
        with python_warnings.catch_warnings(action="ignore"):
            yield
    except Unreadable:
        raise
    except Exception as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)[:120]
        raise Unreadable(f"This SigMF recording is damaged ({cause}). Save or copy it again.") from error


def _from_pair(path: Path) -> tuple[Any, Path, int, int]:
    """The metadata, and the samples' file, offset and size in bytes."""
    meta = path.with_suffix(_META) if path.suffix.lower() == _DATA else path
    if not meta.is_file():
        raise Unreadable(f"SigMF samples need their description. Put {meta.name} beside this file.")
    metadata = _parsed(meta, 0, meta.stat().st_size)
    name = metadata["global"].get("core:dataset") or meta.stem + _DATA
    if re.search(r"[/\\:]", name) or not (data := meta.with_name(name)).is_file():
        raise Unreadable(f"Its samples, {name[:100]!r}, are not in the same folder. Put them there.")
    return metadata, data, 0, data.stat().st_size


def _from_archive(path: Path) -> tuple[Any, Path, int, int]:
    """As `_from_pair`. The samples are read where they lie in the archive."""
    with path.open("rb") as file, tarfile.open(fileobj=file, mode="r:") as archive:
        members = [each for each in islice(archive, _MOST_MEMBERS) if each.isreg() and not each.issparse()]
    metas, datas = ([each for each in members if each.name.endswith(end)] for end in (_META, _DATA))
    if len(metas) != 1 or len(datas) != 1:
        raise Unreadable("This archive does not hold exactly one SigMF recording. Unpack it first.")
    return _parsed(path, metas[0].offset_data, metas[0].size), path, datas[0].offset_data, datas[0].size


def _parsed(path: Path, offset: int, size: int) -> Any:
    if size > _MOST_META_BYTES:
        raise Unreadable(f"Its metadata is over {_MOST_META_BYTES >> 20} MB. Remove the annotations.")
    with path.open("rb") as file:
        file.seek(offset)
        return json.loads(file.read(size))


def _timing(rate_hz: float | None, captures: list[dict[str, Any]], warnings: list[str]) -> Timing:
    """A later capture shows a gap by its count of samples since the stream began, or else by its date."""
    if not rate_hz:
        return Timing(None)
    if len(captures) > 1 and all("core:global_index" in each for each in captures[1:]):
        times_s = [each.get("core:global_index", each["core:sample_start"]) / rate_hz for each in captures]
    elif len(captures) > 1 and all("core:datetime" in each for each in captures):
        dates = [datetime.fromisoformat(each["core:datetime"]) for each in captures]
        times_s = [(date - dates[0]).total_seconds() for date in dates]
    else:
        times_s = []
    starts = [(int(each["core:sample_start"]), at_s) for each, at_s in zip(captures, times_s, strict=False)]
    if not all(index >= 0 and abs(at_s) < 1e12 for index, at_s in starts):
        raise ValueError("a capture's start is out of range")
    return from_segments(starts, 1 / rate_hz, warnings)


def _read(dataset: Any, count: int, index: int, part: Any, first: int, stop: int) -> Samples:
    values, step = np.empty(stop - first, np.float32), _READ_VALUES // count
    with _guarded():
        for at in range(0, len(values), step):
            block = dataset.read_samples(first + at, min(step, len(values) - at))
            values[at : at + step] = part(block.reshape(-1, count)[:, index])
    return values
