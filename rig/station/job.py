"""The job: the plan, order and other details under which scanned units are tested. It outlives any screen."""

import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from reports import disk
from reports.errors import StoreError
from reports.languages import Language
from reports.phrases import say
from reports.record import Job
from rig.station.errors import Refused
from rig.station.feed import Feed
from rig.station.plans import Plans

FILE = "station-job.json"


class JobDetails(BaseModel):
    plan: str
    order: str = ""
    part: str = ""
    lot: str = ""
    customer: str = ""
    conditions: str = ""
    language: Language | None = None  # of the certificates, if not the station's
    reference_unit: bool = False  # for the next unit only


class _Kept(JobDetails):
    format: Literal[1] = 1
    revision: str  # new at every change. A screen sends back the one it shows
    plan_is_file: bool  # so that a built-in plan of the same name cannot stand in for a file that has gone


class StationJob:
    """Published as the feed's `job`, with a `problem` while no scan can be taken."""

    def __init__(self, data: Path, plans: Plans, feed: Feed, language: Language = "en") -> None:
        self._language = language
        self._path, self._plans, self._feed = data / FILE, plans, feed
        self._lock = threading.RLock()
        self._unreadable = False
        default = plans.default
        self._kept = _Kept(
            plan=default, revision=f"default {default}", plan_is_file=bool(plans.is_file(default))
        )
        try:
            self._kept = _Kept.model_validate_json(self._path.read_bytes())
        except FileNotFoundError:
            pass
        except (OSError, ValidationError):
            self._unreadable = True
        self.look()

    def look(self) -> None:
        """Publish the job as it now stands. Its plan may have gone, or come back."""
        with self._lock:
            shown = self._kept.model_dump(exclude={"format", "plan_is_file"})
            self._feed.publish(
                job=shown | {"problem": self._problem(), "language": shown["language"] or self._language}
            )

    def change(self, details: JobDetails, revision: str) -> None:
        """`revision` is that of the job which the person saw, and means to replace."""
        self._plans.load(details.plan).part_for(details.part)
        with self._lock:
            if revision != self._kept.revision:
                raise Refused(
                    say(
                        "The job was changed meanwhile, to the one shown above. Confirm again to replace it."
                    ),
                    409,
                )
            is_file = bool(self._plans.is_file(details.plan))
            kept = _Kept(**details.model_dump(), revision=secrets.token_hex(8), plan_is_file=is_file)
            self._save(kept)
            self._kept, self._unreadable = kept, False
            self.look()

    @contextmanager
    def for_unit(self, serial: str, operator: str, revision: str) -> Iterator[tuple[str, Job]]:
        """The plan's name and the record's job, for a block that starts the run and so uses up a reference tick."""
        with self._lock:
            kept = self._kept
            if problem := self._problem():
                raise Refused(problem, 409)
            if revision != kept.revision:
                raise Refused(say("The job has just been changed. Check it, then scan the unit again."), 409)
        if kept.order and serial == kept.order:
            raise Refused(say("That is the order's number. Scan the unit's own label."))
        if serial and serial in (kept.part, kept.lot):
            raise Refused(say("That is the part's or the lot's number. Scan the unit's own label."))
        details = kept.model_dump(include=set(JobDetails.model_fields) - {"plan", "language"})
        yield (
            kept.plan,
            Job(serial=serial, operator=operator, language=kept.language or self._language, **details),
        )
        with self._lock:
            if kept.reference_unit and self._kept is kept:
                self._kept = kept.model_copy(
                    update={"reference_unit": False, "revision": secrets.token_hex(8)}
                )
                self.look()
                with suppress(StoreError):  # the run has begun, and reports a disk that is full
                    self._save(self._kept)

    def _problem(self) -> str:
        if self._unreadable:
            return say(
                "The job kept in {file} cannot be read. Press Change job and enter it again.", file=FILE
            )
        is_file = self._plans.is_file(self._kept.plan)
        if is_file is None or (self._kept.plan_is_file and not is_file):
            return say(
                "The job's plan, {plan}, has gone. Have an engineer put it back, or change the job.",
                plan=self._kept.plan,
            )
        return ""

    def _save(self, kept: _Kept) -> None:
        with disk.saving("the job", self._path), disk.replacing(self._path) as scratch:
            scratch.write_text(kept.model_dump_json(), encoding="utf-8")
