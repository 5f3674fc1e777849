"""Whether a limit means what its author will think, given the kind of measurement that it is put on."""

from procedures.metrology.measurement import Limit, MeasurementSpec
from reports.phrases import say


def limit_on_size(limit: Limit) -> Limit:
    """The limit to apply to a result that is never negative. Raises ValueError if it would mislead.

    A `low` of zero, or of minus `high`, adds nothing to `high`. It is dropped, since its guard band would make
    a flawless DUT inconclusive.
    """
    if limit.low is None or limit.low > 0:
        return limit
    if limit.high is None:
        raise ValueError(
            f"this result is never negative, so `low` = {limit.low:g} cannot fail. Give `high`, or a `low` above 0"
        )
    if limit.low not in (0, -limit.high):
        tighter = min(-limit.low, abs(limit.high))
        raise ValueError(
            f"this result is a size, without its sign, so {limit.low:g} to {limit.high:g} cannot be applied. "
            f"Give `high` alone, which holds both ways: {{ high = {tighter:g} }}"
        )
    return Limit(high=limit.high)


def unwatched_end(spec: MeasurementSpec, limit: Limit) -> tuple[str, str] | None:
    """What goes untested, and why, if the limit has an end on the side away from the reading that is reported."""
    if spec.worst == "smallest" and limit.high is not None:
        end, beyond = f"`high` = {limit.high:g}", say("higher")
    elif spec.worst == "largest" and limit.low is not None and not (spec.is_size and limit.low <= 0):
        end, beyond = f"`low` = {limit.low:g}", say("lower")
    else:
        return None
    why = say(
        "that limit holds only the {worst} reading, so a {beyond} one can pass",
        worst=say("smallest") if spec.worst == "smallest" else say("largest"),
        beyond=beyond,
    )
    return say("{end} on the other readings of {name}", end=end, name=spec.name), why
