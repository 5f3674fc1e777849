"""The capture file: a NumPy `.npz` with no pickles.

Its member `header` holds UTF-8 JSON: `format`, the capture's `name`, its `meta`, and `arrays`, the names
of the members `a0`, `a1` and so on. From format 2 it also has `coded`: by an array's name, the recipe with
which `differences.decode` makes that array from its member's bytes.
"""

import hashlib
import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reports.errors import NotUsable
from reports.store import differences
from reports.store.folders import CaptureFile, run_folder

CAPTURE_FORMAT = 2

Arrays = dict[str, NDArray[Any]]


def _plain(value: object) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} is not JSON data")


def pack(name: str, meta: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> bytes:
    coded: dict[str, differences.Recipe] = {}
    header = {
        "format": CAPTURE_FORMAT,
        "name": name,
        "meta": dict(meta),
        "arrays": list(arrays),
        "coded": coded,
    }
    buffer = io.BytesIO()
    try:
        members = {f"a{index}": np.asarray(array) for index, array in enumerate(arrays.values())}
        for key, member_name in zip(arrays, members, strict=True):
            if found := differences.encode(members[member_name]):
                coded[key], members[member_name] = found[0], np.frombuffer(found[1], np.uint8)
        members["header"] = np.frombuffer(json.dumps(header, default=_plain).encode("utf-8"), np.uint8)
        with zipfile.ZipFile(buffer, "w") as archive:
            for key, array in members.items():
                with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)
    except (TypeError, ValueError) as error:
        raise NotUsable(f"Capture {name!r} holds something other than numbers and text: {error}") from error
    return buffer.getvalue()


def unpack(data: bytes) -> tuple[str, dict[str, Any], Arrays]:
    """Return the name, metadata and arrays, or raise `ValueError`."""
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            header = json.loads(archive["header"].tobytes())
            if header["format"] not in (1, CAPTURE_FORMAT):
                raise ValueError(f"it has format {header['format']}, which needs a newer looprig")
            arrays = {key: archive[f"a{index}"] for index, key in enumerate(header["arrays"])}
            for key, recipe in header.get("coded", {}).items():
                arrays[key] = differences.decode(recipe, arrays[key].tobytes())
            return header["name"], header["meta"], arrays
    except (zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, OSError) as error:
        raise ValueError("it is not a whole capture file") from error


def salvage(data: Path, run_id: str) -> list[CaptureFile]:
    """The whole captures in a run's folder, for a run of which nothing lists them."""
    found = []
    for path in (data / run_folder(run_id) / "captures").glob("*.npz"):
        with suppress(OSError, ValueError):
            content, file = path.read_bytes(), path.relative_to(data).as_posix()
            digest = hashlib.sha256(content).hexdigest()
            found.append(
                CaptureFile(sequence=int(path.stem), name=unpack(content)[0], file=file, sha256=digest)
            )
    return sorted(found, key=lambda each: each.sequence)
