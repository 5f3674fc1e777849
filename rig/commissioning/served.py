"""The bench file of a running `looprig emulate`."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import date
from pathlib import Path

from fixtures.files.datafile import InputError, read_text
from reports import disk
from rig.bench.file import BenchFile

_FIRST_LINE = "# Written by `looprig emulate`, and good only while that runs. Every run on it is SIMULATED.\n"


def _text(config: BenchFile) -> str:
    lines = ["format = 1"]
    for name, table in config.model_dump(exclude={"format"}, exclude_unset=True).items():
        lines += ["", f"[{name}]"]
        lines += [f"{key} = {v if isinstance(v, date) else json.dumps(v)}" for key, v in table.items()]
    return _FIRST_LINE + "\n".join(lines) + "\n"


@contextmanager
def published(config: BenchFile, path: Path) -> Iterator[None]:
    """The file appears whole, and goes again at the end, as its ports may then pass to another program."""
    text = _text(config)
    try:
        if path.exists() and (old := read_text(path)) and not old.startswith(_FIRST_LINE):
            raise InputError(
                f"{path}: `looprig emulate` did not write it, so will not replace it. Name another."
            )
        path.parent.mkdir(parents=True, exist_ok=True)
        with disk.replacing(path) as scratch:
            scratch.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}). Name another with --bench."
        ) from None
    try:
        yield
    finally:
        with suppress(OSError, InputError):
            if read_text(path) == text:
                path.unlink()
