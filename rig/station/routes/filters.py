"""The search form that the history and quality pages share."""

from dataclasses import replace
from datetime import date
from typing import Annotated, Any, Literal
from urllib.parse import urlencode

from fastapi import Query as FromQuery
from pydantic import BaseModel, Field, model_validator

from reports.errors import Damaged, NotUsable
from reports.phrases import say
from reports.record import Record
from reports.store import Query, Store
from reports.store.history import POPULATIONS, STATES
from rig.station.errors import Refused
from rig.station.station import Station

ROWS = 50
Text = Annotated[str | None, Field(max_length=500)]


class Filters(BaseModel):
    store: Literal["shared"] | None = None
    serial: Text = None
    order: Text = None
    part: Text = None
    lot: Text = None
    since: date | None = None
    until: date | None = None
    plan: Text = None
    outcome: Text = None
    station: Text = None
    population: Text = None
    name: Text = None  # of a measurement
    page: int = Field(1, ge=1, le=10_000_000)

    @model_validator(mode="before")
    @classmethod
    def _blank_is_absent(cls, data: dict[str, Any]) -> dict[str, Any]:
        trimmed = {name: value.strip() if isinstance(value, str) else value for name, value in data.items()}
        return {name: value for name, value in trimmed.items() if value != ""}

    def records(self, station: Station) -> Store:
        return station.records(shared=self.store == "shared")

    def query(self) -> Query:
        same = self.model_dump(
            include={"since", "until", "plan", "outcome", "station", "population", "order", "part", "lot"}
        )
        return Query(serial_part=self.serial, **same)

    def one_page(self) -> Query:
        return replace(self.query(), limit=ROWS, offset=(self.page - 1) * ROWS)

    def link(self, path: str, **changes: object) -> str:
        """Another page with the same filters."""
        values = self.model_dump(exclude={"page", "name"}) | changes
        query = urlencode({name: value for name, value in values.items() if value is not None})
        return f"{path}?{query}" if query else path

    def choices(self, store: Store) -> dict[str, Any]:
        stations = store.stations() if self.store else []
        return {"plan": store.plans(), "station": stations, "outcome": STATES, "population": POPULATIONS}


Searched = Annotated[Filters, FromQuery()]


def find_run(store: Store, run_id: str) -> Record:
    """Only a whole id will do here, as the start of one may come to mean another run."""
    try:
        record = store.record(run_id[:100])
    except Damaged:
        raise
    except NotUsable:
        record = None
    if record is None or record.run_id != run_id:
        raise Refused(say("There is no run {run_id!r}.", run_id=run_id[:100]), 404)
    return record
