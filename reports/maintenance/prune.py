"""Removing the captures and raw samples of old runs. Records and certificates are always kept."""

import shutil
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, datetime, time

from reports import changes
from reports.errors import Damaged, StoreError
from reports.store import Query, Store, folders


@dataclass
class Pruned:
    runs: int = 0
    files: int = 0
    bytes: int = 0


def prune(store: Store, before: date, report: Callable[[str], None], *, remove: bool) -> Pruned:
    """The runs that ended, and began before this day or time. Without `remove`, they are only counted."""
    moment = before if isinstance(before, datetime) else datetime.combine(before, time.min)
    done = Pruned()
    for run_id in reversed(store.run_ids(Query(until=moment))):
        folder = store.folder / folders.run_folder(run_id)
        parts = [folder / name for name in ("captures", "raw") if (folder / name).is_dir()]
        unmarked = folders.pruned_on(store.folder, run_id) is None
        try:
            sizes = [path.stat().st_size for part in parts for path in part.rglob("*") if path.is_file()]
            if not (sizes or (unmarked and (folder / folders.PRUNED_FILE).exists())):
                continue
            record = store.record(run_id)  # the date that counts is the record's, whatever is listed
            if record.outcome is None or record.started.astimezone() >= moment.astimezone():
                continue
        except (Damaged, OSError) as error:
            report(f"Run {run_id} keeps its captures. {error}")
            continue
        if remove:
            if not done.runs:
                changes.note(store.folder, "store", "captures", f"pruned of the runs before {before}")
            try:
                if unmarked:  # first, so that a prune which is cut off leaves nothing that reads as damage
                    folders.mark_pruned(store.folder, run_id)
                for part in parts:
                    shutil.rmtree(part)
            except (OSError, StoreError) as error:
                report(f"Run {run_id} was not wholly pruned. {error}")
                continue
        done.runs += 1
        done.files += len(sizes)
        done.bytes += sum(sizes)
    return done
