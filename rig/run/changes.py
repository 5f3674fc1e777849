"""Logging changes to plans and calibrations. People edit those files outside looprig, so each run looks for them."""

import hashlib
import json
import logging
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from reports import changes
from reports.control.plans import differences
from reports.errors import NotUsable, StoreError
from reports.record import Record
from reports.store import Store


def note_changes(store: Store, record: Record, plan_source: str) -> None:
    """Log each plan or calibration of a run that has just begun, if it differs from the one last used."""
    latest = {(each.kind, each.subject): each for each in changes.read(store.folder) if each.sha256}
    for (kind, subject), now in _in_force(record).items():
        sha256 = hashlib.sha256(json.dumps(now, sort_keys=True).encode()).hexdigest()
        before = latest.get((kind, subject))
        if before is not None and before.sha256 == sha256:
            continue
        action = "first used" if before is None else "changed"
        if before is not None:
            with suppress(NotUsable, KeyError):
                was = _in_force(store.record(before.run_id))[kind, subject]
                action += f": {'; '.join(_differences(was, now))}"
        who = f"seen in a run by {record.job.operator or changes.computer_account()}"
        if kind == "plan":
            action += _saved(plan_source)
        try:
            changes.note(store.folder, kind, subject, action, by=who, sha256=sha256, run_id=record.run_id)
        except StoreError as error:  # the next run tries again
            logging.getLogger(__name__).warning("A change was not logged. %s", error)
            return


def _in_force(record: Record) -> dict[tuple[changes.Kind, str], Any]:
    data = record.model_dump(mode="json", include={"plan", "bench", "instruments"})
    found: dict[tuple[changes.Kind, str], Any] = {
        ("plan", record.plan_name): data["plan"] | ({"code": record.code} if record.code else {})
    }
    if not record.emulation:  # a bench that a run emulates for itself is calibrated afresh each day
        found["calibration", f"tolerances of {record.site.station}"] = data["bench"].get("tolerances", {})
        for each in data["instruments"]:
            name = " ".join(each[key] for key in ("role", "model", "serial"))
            found["calibration", name] = {"due": each["calibration_due"]}
    return found


def _differences(was: Any, now: Any) -> Iterator[str]:
    for path, *values in differences(was, now):
        old, new = ("none" if each is None else json.dumps(each, ensure_ascii=False) for each in values)
        yield f"{path} from {old} to {new}"


def _saved(source: str) -> str:
    """All that the file system knows of an edit. A built-in plan has no file."""
    try:
        saved = datetime.fromtimestamp(Path(source).stat().st_mtime).astimezone()
    except (OSError, ValueError):
        return ""
    return f" ({Path(source).absolute()}, saved {saved.isoformat(timespec='seconds')})"
