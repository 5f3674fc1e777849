"""The date by which calibrations are judged. Setting the computer's clock back does not move it back."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date

from reports.store import Store


@dataclass(frozen=True)
class Today:
    day: date
    warning: str = ""  # why `day` is later than the clock's date, if it is

    def judge(self, objections: Callable[[date], list[str]]) -> list[str]:
        """A bench's objections on this day, with the warning if the clock's date would have hidden one."""
        found = objections(self.day)
        return [*found, self.warning] if self.warning and found != objections(date.today()) else found


def today(store: Store | None) -> Today:
    """The clock's date, or the latest date of a run in `store` if that is later."""
    clock, latest = date.today(), store.latest_start() if store else None
    if latest is None or (day := latest.astimezone().date()) <= clock:
        return Today(clock)
    return Today(
        day,
        f"This computer's clock says {clock}, but a stored run is dated {day}, so calibrations are judged "
        "by that date. Set the clock.",
    )
