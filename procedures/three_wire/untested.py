"""What the plan leaves out, so that a PASS is not read as covering it."""

from typing import get_args

from procedures.plotting import omissions
from procedures.three_wire.breaks import BREAKS
from procedures.three_wire.settings import Sender, Setup
from reports.record import Table


def untested(setup: Setup) -> list[Table]:
    """No table if nothing is left out."""
    settings = setup.settings
    left_out = [f"The {sender} as sender" for sender in get_args(Sender) if sender not in settings.senders]
    left_out += [
        f"Injected break: {each.title}" for name, each in BREAKS.items() if name not in settings.breaks
    ]
    rows = [[what, "left out by the plan"] for what in left_out]
    return omissions(rows)
