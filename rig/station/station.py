"""Everything that one station holds."""

import logging
import secrets
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Self

from reports.disk import space_warning
from reports.errors import StoreError
from reports.languages import Language
from reports.phrases import say
from reports.signing import keys
from reports.store import Store
from rig.run import clock
from rig.run.recovery import safe_despite_store
from rig.station.accounts import ROLES, Account, Accounts
from rig.station.bench import StationBench
from rig.station.errors import Refused
from rig.station.feed import Feed
from rig.station.job import StationJob
from rig.station.manual import Manual
from rig.station.notices import notices
from rig.station.plans import Plans
from rig.station.runs import Runs

_LOOK_S = 2.0
_LOG = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings:
    data: Path
    bench: Path | None = None
    plans: Sequence[str] = ()
    pace: float | None = None  # of the emulated bench; None is flat out
    shared_url: str | None = None
    archive: Path | None = None  # the shared store's files
    language: Language = "en"  # of pages and certificates, until someone chooses another


class Station:
    """A context manager. Leaving it ends any run as ABORTED, with the bench safe."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.feed = Feed()
        self.bench = StationBench(self.feed, settings.bench, settings.pace, settings.data)
        self.plans = Plans(settings.data.absolute(), settings.plans)
        with safe_despite_store(settings.data):
            self.accounts = Accounts(settings.data)
            self.store = Store(settings.data)
        self.runs = Runs(self.store, self.plans, self.bench, self.feed)
        self.job = StationJob(settings.data, self.plans, self.feed, settings.language)
        self.manual: Manual | None = None
        self.setup_code = None if self.accounts.users() else secrets.token_urlsafe(24)
        self._setting_up, self._opening = threading.Lock(), threading.Lock()
        self._shared: Store | None = None
        self._closing = threading.Event()
        self.bench.look()
        self.look()
        self._watcher = threading.Thread(target=self._keep_looking, name="watcher", daemon=True)
        self._watcher.start()

    def look(self) -> None:
        """Bring the screens up to date with what changes unannounced: files, free space and the date."""
        self.job.look()
        try:
            today = self.today()
        except StoreError as error:
            today = clock.Today(date.today(), str(error))
        self.feed.publish(
            **notices(
                self.bench,
                today,
                key_is_locked=keys.is_locked(self.store.folder),
                uncertified=self.runs.uncertified(),
            ),
            disk=space_warning(self.store.folder),
        )

    def _keep_looking(self) -> None:
        while not self._closing.wait(_LOOK_S):
            try:
                self.bench.look()
                self.look()
            except Exception as error:  # whatever it is, later warnings must still be given
                _LOG.error("the station's notices could not be updated", exc_info=error)

    def stop(self) -> bool:
        """Stop a run or manual control. Returns whether there was one."""
        if run := self.feed.get("run"):
            self.runs.abort(run["run_id"])
        return self.bench.stop()

    def today(self) -> clock.Today:
        """The date by which calibrations are judged. The station's own emulated bench goes by the clock."""
        return clock.today(self.store if self.bench.file else None)

    def check_setup_code(self, code: str) -> None:
        wanted = self.setup_code
        if (
            wanted is None
            or self.accounts.users()
            or not secrets.compare_digest(code.encode(), wanted.encode())
        ):
            raise Refused(
                say(
                    "This link has been used, or is from an earlier start. Sign in, or use the link that the "
                    "station printed last."
                ),
                403,
            )

    def set_up(self, code: str, name: str, password: str) -> Account:
        with self._setting_up:
            self.check_setup_code(code)
            first = self.accounts.add_user(name, ROLES, password, by=f"{name} (first-time link)")
            self.setup_code = None
            return first

    def records(self, *, shared: bool) -> Store:
        """The shared store is opened when first wanted, so that a station starts and tests without it."""
        url = self.settings.shared_url
        if not shared:
            return self.store
        if url is None:
            raise Refused(say("This station has no shared store. Start it with --shared URL."), 404)
        with self._opening:
            if self._shared is None:
                self._shared = Store(self.settings.archive or self.settings.data, url, create=False)
            return self._shared

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self.bench.close()
        self.runs.settle()
        self._watcher.join()
        self.feed.close()
        for store in (self.store, self._shared):
            if store is not None:
                store.close()
