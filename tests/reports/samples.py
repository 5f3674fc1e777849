"""Records for tests."""

from datetime import UTC, date, datetime, timedelta

from reports.record import Instrument, Job, Measurement, Record, Site
from reports.store import new_run_id

START = datetime(2026, 3, 2, 9, 30, tzinfo=UTC)


def measurement(name="crossing_error_max_mm", value=0.31, verdict="PASS", **changes):
    fields = {
        "procedure": "phase-reversal",
        "title": "Largest crossing error",
        "unit": "mm",
        "low": None,
        "high": 1.0,
        "uncertainty": 0.024,
    }
    return Measurement(name=name, value=value, verdict=verdict, **fields | changes)


def finished(serial="SN-1", outcome="PASS", minute=0, operator="Operator 1", **changes):
    results = {
        "PASS": [measurement()],
        "FAIL": [measurement(value=1.52, verdict="FAIL", where="crossing 3 at 500.0 mm, gap 30 mm")],
        "INCONCLUSIVE": [measurement(value=0.99, verdict="INCONCLUSIVE")],
    }
    fields = {
        "run_id": new_run_id(),
        "job": Job(serial=serial, operator=operator),
        "site": Site(station="Station 1", laboratory="Test department"),
        "plan_name": "phase-reversal",
        "plan_revision": "1",
        "plan": {"name": "phase-reversal"},
        "decision_rule": "guard-band",
        "software_version": "0.1.0",
        "started": START + timedelta(minutes=minute),
        "finished": START + timedelta(minutes=minute, seconds=40),
        "outcome": outcome,
        "simulated": False,
        "instruments": [
            Instrument(
                role="daq",
                maker="NI",
                model="PXIe-6366",
                serial="01A2B3",
                firmware="24.5",
                emulated=False,
                calibration_due=date(2027, 1, 31),
            )
        ],
        "measurements": results.get(outcome, [measurement(value=None, verdict="NOT_MEASURED")]),
    }
    return Record(**fields | changes)


def opening(record):
    return record.model_copy(update={"outcome": None, "finished": None, "measurements": [], "sections": []})


def keep(store, *args, **changes):
    record = finished(*args, **changes)
    store.begin(opening(record))
    store.finish(record)
    return record
