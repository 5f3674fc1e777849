"""A run's place in the shared store's order.

Stations share no sequence, and the order of their syncs says nothing of the order of their tests. So the
shared sequence is a run's start in microseconds, corrected by the two things known for sure: no run starts
after it reaches the server, and one station's runs of one serial keep that station's order.
"""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

from sqlalchemy import Connection, func, select

from reports.record import Record
from reports.store import Store
from reports.store.history import folded
from reports.store.schema import runs

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def shared_sequences(store: Store, server: Connection, records: Sequence[Record]) -> dict[str, int]:
    """By run id, for runs of `store` that are about to be added to `server`."""
    serials = {form for record in records for form in (folded(record.job.serial), record.job.serial)}
    related = select(*runs.c["unit", "run_id", "sequence"]).where(runs.c.unit.in_(serials))
    shared = {run_id: sequence for _, run_id, sequence in server.execute(related)}
    own: dict[str, dict[str, int]] = {}
    with store.database.reading() as connection:
        for serial, run_id, sequence in connection.execute(related):
            own.setdefault(serial, {})[run_id] = sequence
    units = {run_id: unit for unit in own.values() for run_id in unit}
    now = server.execute(select(func.clock_timestamp())).scalar_one()
    for record in records:
        unit = units[record.run_id]
        place = (min(record.started.astimezone(UTC), now) - _EPOCH) // timedelta(microseconds=1)
        place += unit[record.run_id]  # so that equal times fall in the station's order
        # Two runs stay at least as far apart as at the station, which leaves room for any between them.
        steps = [(unit[record.run_id] - unit[other], shared[other]) for other in unit.keys() & shared.keys()]
        place = min([place, *(other + step for step, other in steps if step < 0)])
        shared[record.run_id] = max([place, *(other + step for step, other in steps if step > 0)])
    return {record.run_id: shared[record.run_id] for record in records}
