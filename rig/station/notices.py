"""Standing warnings, worked out afresh from the station's state so that none outlives its cause."""

from collections.abc import Sequence
from datetime import UTC, date, datetime
from typing import Any

from fixtures.files.datafile import InputError
from reports.calibrations import history
from reports.phrases import joined, say
from rig.run.calibration import objection, rig_name
from rig.run.clock import Today
from rig.station.bench import StationBench
from rig.station.language import word

CALIBRATION_WARNING_DAYS = 30


def notices(
    bench: StationBench, today: Today, *, key_is_locked: bool = False, uncertified: Sequence[str] = ()
) -> dict[str, Any]:
    """The feed's `notices`, and its `calibration`: by role, the date due and the days left if they are few."""
    found = [(today.warning, False)] if today.warning else []
    if key_is_locked:
        found.append(
            (
                say(
                    "The signing key is locked, so no certificate is issued. An engineer can unlock it under Control."
                ),
                True,
            )
        )
    elif uncertified:
        text = say(
            "Certificates that could not be issued: {count}. The latest is for {serial}. "
            "Issue each from its run's page.",
            count=len(uncertified),
            serial=uncertified[-1],
        )
        found.append((text, True))
    due: dict[str, tuple[date, int]] = {}
    try:
        due = bench.calibrations(today.day)
        setup = bench.setup()
        if barred := objection(history(bench.data, rig_name(setup)), setup, datetime.now(UTC)):
            found.append((barred, True))
    except InputError as error:
        found.append((str(error), True))
    near = {role: days for role, (_, days) in due.items() if days <= CALIBRATION_WARNING_DAYS}
    for overdue in (True, False):
        roles = [role for role, days in near.items() if (days < 0) == overdue]
        dates = joined(say("{role} on {day}", role=word(role), day=str(due[role][0])) for role in roles)
        late = say(
            "CALIBRATION IS OVERDUE: {dates}. A test that needs such an instrument ends in ERROR.",
            dates=dates,
        )
        if roles:
            found.append((late if overdue else say("Calibration is due: {dates}.", dates=dates), overdue))
    return {
        "notices": [{"text": text, "bad": bad} for text, bad in found],
        "calibration": {role: [day.isoformat(), near.get(role)] for role, (day, _) in due.items()},
    }
