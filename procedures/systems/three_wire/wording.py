"""The phrases that several of the steps share."""

from collections.abc import Iterable

from reports.phrases import joined, say

SILENCE = say("silence")  # stands for a tone where none may sound
END = {"ground": say("ground"), "vehicle": say("vehicle")}
SENDS = {"ground": say("ground sends"), "vehicle": say("vehicle sends")}
ON_END = {"ground": say("on the ground"), "vehicle": say("on the vehicle")}
SECTION = {"empty": say("empty"), "occupied": say("occupied")}
NEVER = say("never")


def listed(names: Iterable[str]) -> str:
    return joined(sorted(names), " + ") or say("none")


def sends(sender: str, tone: str) -> str:
    return say("{sender} sends {tone}", sender=END[sender], tone=tone)


def at_times(name: str) -> str:
    return say("{name} at times", name=name)


def state(tones: Iterable[str], outputs: Iterable[str]) -> str:
    """A cell of a truth table: the tones, then the outputs."""
    return joined([listed(tones), listed(outputs)], ": ")


def wrong_outputs(where: str, seen: Iterable[str], due: Iterable[str]) -> str:
    return say("{where}: outputs {seen}, not {due}", where=where, seen=listed(seen), due=listed(due))


def at_place(what: str, position_m: float, gap_m: float) -> str:
    return say(
        "{what} at {x_mm:.0f} mm, gap {gap_mm:g} mm", what=what, x_mm=position_m * 1e3, gap_mm=gap_m * 1e3
    )
