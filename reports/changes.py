"""A data folder's log of who changed accounts, keys, plans and calibrations, and who pruned or restored it."""

import getpass
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from pydantic import AwareDatetime, ValidationError

from reports.chain import Chain, content
from reports.record import Part

FILE = "changes.jsonl"
_ACTION_MAX = 2000

Kind = Literal["user", "token", "key", "plan", "calibration", "store"]


class Change(Part):
    time: AwareDatetime
    who: str
    kind: str
    subject: str
    action: str
    # For something edited outside looprig: the SHA-256 of its new content, and the first run that used it.
    sha256: str = ""
    run_id: str = ""


def note(
    folder: Path, kind: Kind, subject: str, action: str, *, by: str = "", sha256: str = "", run_id: str = ""
) -> None:
    """Add to the log, or raise `StoreError`. Without `by`, the change is put down to this computer's account."""
    change = Change(
        time=datetime.now(UTC),
        who=by or computer_account(),
        kind=kind,
        subject=subject,
        action=action if len(action) <= _ACTION_MAX else f"{action[:_ACTION_MAX]}…",
        sha256=sha256,
        run_id=run_id,
    )
    Chain(folder / FILE).append([change.model_dump(mode="json", exclude_defaults=True)])


def read(folder: Path, report: Callable[[str], None] = lambda _: None) -> Iterator[Change]:
    """Oldest first. Each break in the chain goes to `report`."""
    for entry in Chain(folder / FILE).entries(report):
        try:
            yield Change.model_validate(content(entry))
        except ValidationError:
            report(f"Entry {entry['number']} of {folder / FILE} is not a change that this looprig can read.")


def computer_account() -> str:
    try:
        return f"{getpass.getuser()} (computer account)"
    except (OSError, KeyError, ImportError):
        return "an unnamed computer account"
