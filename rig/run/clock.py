"""The date by which calibrations are judged. Setting the computer's clock back does not move it back.

A clock that is behind cannot be told from one that was once ahead and has been put right. So someone must say
which it is, and `confirm_clock` keeps that word in the data folder.
"""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, date, datetime
from typing import Literal

from pydantic import AwareDatetime, BaseModel, ValidationError
from sqlalchemy import func, select

from reports import disk
from reports.phrases import say
from reports.store import Store
from reports.store.schema import runs

CLOCK_FILE = "clock.json"


class _Confirmation(BaseModel):
    """Runs up to `sequence` that are dated after `time` were dated by a wrong clock."""

    format: Literal[1] = 1
    time: AwareDatetime
    sequence: int


@dataclass(frozen=True)
class Today:
    day: date
    warning: str = ""  # why `day` is later than the clock's date, if it is

    def judge(self, objections: Callable[[date], list[str]]) -> list[str]:
        """A bench's objections on this day, after the warning if the clock's date would have hidden one."""
        found = objections(self.day)
        return [self.warning, *found] if self.warning and found != objections(date.today()) else found


def today(store: Store | None) -> Today:
    """The clock's date, or the latest date of a run in `store` if that is later."""
    clock, latest = date.today(), _latest_start(store) if store else None
    if store is None or latest is None or (day := latest.astimezone().date()) <= clock:
        return Today(clock)
    return Today(
        day,
        say(
            "This computer's clock says {clock}, but a stored run is dated {day}, so calibrations are "
            "judged by that date. Set the clock. If it is right now and was wrong then, run: looprig "
            'doctor --clock-is-right --data "{folder}"',
            clock=clock,
            day=day,
            folder=store.folder,
        ),
    )


def confirm_clock(store: Store) -> None:
    """Disregard the dates of the runs so far that lie in the future. Their records stay as they are."""
    with store.database.reading() as connection:
        sequence = connection.scalar(select(func.max(runs.c.sequence))) or 0
    confirmation = _Confirmation(time=datetime.now(UTC), sequence=sequence)
    path = store.folder / CLOCK_FILE
    with disk.saving("the clock's confirmation", path), disk.replacing(path) as scratch:
        scratch.write_text(confirmation.model_dump_json(), encoding="utf-8")


def _latest_start(store: Store) -> datetime | None:
    latest = select(runs.c.started).order_by(runs.c.started.desc()).limit(1)
    try:
        confirmed = _Confirmation.model_validate_json((store.folder / CLOCK_FILE).read_bytes())
        latest = latest.where((runs.c.sequence > confirmed.sequence) | (runs.c.started <= confirmed.time))
    except (OSError, ValidationError):
        pass  # without a confirmation every date counts, which errs towards refusing
    with store.database.reading() as connection:
        found: datetime | None = connection.scalar(latest)
    return found
