"""Records for tests."""

import math
from datetime import UTC, date, datetime, timedelta

from reports.record import (
    Chart,
    HeatMap,
    Instrument,
    Job,
    Mark,
    Measurement,
    Record,
    Section,
    Series,
    Site,
    Table,
)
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


def exhibits():
    x = [n * 2.0 for n in range(500)]
    gaps = [10, 15, 20, 25, 30]
    rows = [[math.tanh(math.sin(at * math.pi / 200) * 40 / gap) * 200 / gap for at in x] for gap in gaps]
    along = {"x_label": "Position (mm)"}
    return [
        Chart(
            title="Level along the track",
            y_label="Level (mV)",
            series=[
                Series(label=f"gap {gap} mm", x=x, y=[abs(each) for each in row])
                for gap, row in zip(gaps, rows, strict=True)
            ],
            marks=[
                Mark(axis="y", at=25, label="limit", limit=True),
                Mark(axis="x", at=400, label="crossing 2"),
            ],
            note="Each null is a crossing.",
            **along,
        ),
        HeatMap(
            title="Signed level",
            y_label="Gap (mm)",
            value_label="mV",
            x=x,
            y=gaps,
            values=rows,
            signed=True,
            **along,
        ),
        Table(
            title="Crossings", columns=["No.", "Error (mm)"], rows=[["1", "0.02"], ["2", "1.52"]], flagged=[1]
        ),
    ]


def section(procedure="phase-reversal", **changes):
    fields = {
        "title": "Phase reversal",
        "method": "The antenna is swept along the crossed pair, both ways, at five gaps.",
        "fixture": "crossed-pair",
        "exhibits": exhibits(),
    }
    return Section(procedure=procedure, **fields | changes)
