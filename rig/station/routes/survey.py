"""Surveying an installed line from an uploaded recording.

The page sends one request: a line of JSON with the flags and the drawing, and then the recording's bytes, which go
straight to disk. `looprig survey` judges them in a process of its own, so that a test on the bench is not held up.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import AsyncIterator, Iterator
from pathlib import Path
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Request
from fastapi.responses import Response
from pydantic import Base64Bytes, BaseModel, ConfigDict, Field, ValidationError
from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect

from fixtures.files.datafile import InputError, read_toml
from reports.phrases import say
from rig.station.errors import Refused
from rig.station.guard import UPLOAD_BYTES_MAX, UPLOAD_PATH
from rig.station.pages import Here, Tester, page

router = APIRouter()

_HEAD_BYTES_MAX = 4_000_000
_SPARE_BYTES = 500_000_000  # left free for the station's own runs
_TIMEOUT_S = 3600
_ABANDONED_S = 86_400
_ONE_AT_A_TIME = threading.Lock()

Flag = Literal[
    "serial", "signal", "reference", "carrier", "gap", "encoder", "distance", "step", "origin", "tolerance",
    "level-drop", "between", "mark", "accuracy", "rate", "customer", "order", "conditions", "language",
]  # fmt: skip
Text = Annotated[str, Field(max_length=500, pattern=r"^[^\x00]*$")]


class _Head(BaseModel):
    model_config = ConfigDict(extra="forbid")

    flags: list[tuple[Flag, Text]] = Field(max_length=40)
    recording_name: Text
    fixture_name: Text
    fixture: Base64Bytes
    crossings_name: Text = ""
    crossings: Base64Bytes = b""


@router.get("/survey")
def form(request: Request, _: Tester) -> Response:
    return page(request, "survey", most_bytes=UPLOAD_BYTES_MAX)


@router.post(UPLOAD_PATH)
async def upload(request: Request, station: Here, me: Tester) -> dict[str, str]:
    data = station.store.folder
    _require_room(request.headers.get("content-length", ""), data)
    if not _ONE_AT_A_TIME.acquire(blocking=False):
        raise Refused(say("Another survey is under way at this station. Try again when it has ended."), 409)
    try:
        with tempfile.TemporaryDirectory(dir=_uploads(data), ignore_cleanup_errors=True) as scratch:
            arguments = await _receive(request.stream(), Path(scratch))
            arguments += [f"--operator={me.name}", f"--data={data}", "--json"]
            return {"run_id": await run_in_threadpool(_survey, arguments, Path(scratch))}
    except ClientDisconnect:
        raise Refused(say("The upload was cut off. Send it again."), 400) from None
    except OSError as error:
        raise Refused(
            say("The upload could not be saved: {strerror}. Free some space.", strerror=error.strerror), 507
        ) from None
    finally:
        _ONE_AT_A_TIME.release()


def _require_room(length: str, data: Path) -> None:
    if not (length.isdecimal() and len(length) < 20):
        raise Refused(say("The upload does not state its length."), 411)
    advice = say("Use `looprig survey` where the file is.")
    if int(length) > UPLOAD_BYTES_MAX:
        raise Refused(
            say(
                "An upload may hold {most:g} GB. {advice}",
                most=UPLOAD_BYTES_MAX / 1e9,
                advice=advice,
            ),
            413,
        )
    if int(length) + _SPARE_BYTES > shutil.disk_usage(data).free:
        raise Refused(say("The station's disk has no room for this recording. {advice}", advice=advice), 507)


def _uploads(data: Path) -> Path:
    """The folder for uploads, cleared of any that a killed station left behind."""
    (folder := data / "uploads").mkdir(exist_ok=True)
    for old in folder.iterdir():
        if time.time() - old.stat().st_mtime > _ABANDONED_S:
            shutil.rmtree(old, ignore_errors=True)
    return folder


async def _receive(chunks: AsyncIterator[bytes], folder: Path) -> list[str]:
    """Save the files in `folder`. Returns the arguments of `looprig survey`."""
    start = bytearray()
    async for chunk in chunks:
        start += chunk
        if b"\n" in chunk or len(start) > _HEAD_BYTES_MAX:
            break
    line, _, rest = start.partition(b"\n")
    try:
        head = _Head.model_validate_json(line)
    except ValidationError:
        raise Refused(
            say("The form could not be read. Check that the drawing is the right file."), 422
        ) from None
    fixture, recording = (
        _place(folder / "drawing", head.fixture_name),
        _place(folder / "pass", head.recording_name),
    )
    fixture.write_bytes(head.fixture)
    _save_crossings(head, fixture)
    with recording.open("wb") as file:
        file.write(rest)
        async for chunk in chunks:
            await run_in_threadpool(file.write, chunk)
    return [
        str(recording),
        f"--fixture={fixture}",
        *(f"--{flag}={value}" for flag, value in head.flags if value),
    ]


def _place(folder: Path, name: str) -> Path:
    """A file in `folder` whose name is as near to the user's as any system allows."""
    folder.mkdir(exist_ok=True)
    safe = re.sub(r"[^\w .()+-]", "_", name)[-60:].strip(" .") or "file"
    is_device = re.fullmatch(r"(?i)(con|prn|aux|nul|com\d|lpt\d) *(\..*)?", safe)
    return folder / f"{'_' * bool(is_device)}{safe}"


def _named_lists(data: Any) -> Iterator[str]:
    for key, value in data.items() if isinstance(data, dict) else enumerate(data):
        if isinstance(value, dict | list):
            yield from _named_lists(value)
        elif isinstance(value, str) and str(key).endswith("crossings_mm"):
            yield value


def _save_crossings(head: _Head, fixture: Path) -> None:
    """An uploaded drawing may name only the list that came with it, and no file of the station's."""
    try:
        names = set(_named_lists(read_toml(fixture)))
    except InputError as error:
        raise Refused(str(error).replace(f"{fixture.parent}{os.sep}", ""), 422) from None
    for name in names:
        path = _place(fixture.parent, head.crossings_name)
        if name != path.name or not head.crossings_name or path.exists():
            raise Refused(
                say(
                    "The drawing takes its crossings from {name!r}. Choose that file as the crossing list, and "
                    "name it in the drawing without a folder.",
                    name=name[:100],
                ),
                422,
            )
        path.write_bytes(head.crossings)


def _survey(arguments: list[str], folder: Path) -> str:
    """Returns the id of the stored survey, whatever its outcome."""
    command = [sys.executable, "-P", "-m", "rig", "survey", *arguments]
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=_TIMEOUT_S,
        )
    except subprocess.TimeoutExpired:
        raise Refused(say("The survey took over an hour, and was stopped."), 504) from None
    if done.stdout.strip():
        return str(json.loads(done.stdout)["run_id"])
    said = re.sub(rf"{re.escape(str(folder))}.(drawing|pass).", "", done.stderr)
    said = said.rpartition("looprig survey: error: ")[2].removeprefix("looprig: ").strip()
    raise Refused(said or say("The survey ended without a result."), 422 if done.returncode == 2 else 500)
