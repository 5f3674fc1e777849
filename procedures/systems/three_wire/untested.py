"""What the plan leaves out, so that a PASS is not read as covering it. The fixture must wire everything."""

from collections.abc import Iterator
from typing import get_args

from fixtures.systems.three_wire import Drawing
from procedures.framework.system import BY_PLAN, LeftOut
from procedures.systems.three_wire import breaks, widest
from procedures.systems.three_wire.settings import Sender, Settings, Setup


def omissions(settings: Settings, drawing: Drawing) -> Iterator[LeftOut]:
    setup = Setup(settings, drawing)
    for sender in get_args(Sender):
        if sender not in settings.senders:
            yield f"The {sender} as sender", BY_PLAN
    for name, each in breaks.BREAKS.items():
        if name not in settings.breaks:
            yield f"Injected break: {each.title}", BY_PLAN
    for quantity in breaks.QUANTITIES:
        if quantity not in breaks.quantities(setup):
            yield quantity, "the plan injects no resistive break"
    if not setup.widest_m:
        why = f"widest_gap_mm is not beyond the widest working gap, {max(settings.gaps_mm):g} mm"
        yield from ((quantity, why) for quantity in widest.QUANTITIES)
