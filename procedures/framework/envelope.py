"""A test's envelope: the sideways offsets and tilts that a plan lists, and the worst of the results at each."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Annotated, Any, Self

from pydantic import Field, ValidationError, model_validator

from fixtures.files.datafile import Spec, added_key
from fixtures.files.fixture import Fixture
from fixtures.physics.mounting import Held
from fixtures.physics.parts import Antenna
from fixtures.physics.pose import CENTRED, Pose, poses
from procedures.framework.diagnosis import Evidence
from procedures.framework.step import StepData
from procedures.metrology.accuracy import BenchAccuracy, rectangular
from procedures.metrology.budget import Budget, type_b
from procedures.metrology.measurement import Limit, MeasuredValue, MeasurementSpec, no_value
from procedures.metrology.setting_types import Distinct
from procedures.metrology.verdicts import Value, apply_limits
from procedures.metrology.worst_case import largest, smallest
from reports.phrases import joined, say

_POSES_MAX = 30
_CLEARANCE_MM = 1.0  # under a tilted antenna's lowest edge
_POSED = re.compile(r"pose \S+ mm \S+ deg, (\d+)/")  # as `prefix` writes it
_SEVERITY = ("PASS", "INCONCLUSIVE", "FAIL")


class Envelope(Spec):
    """The keys that any procedure may have. A system whose settings inherit them sets the poses itself."""

    offsets_mm: Distinct[Annotated[float, Field(ge=-500, le=500)]] = added_key((), max_length=_POSES_MAX)
    tilts_deg: Distinct[Annotated[float, Field(ge=-10, le=10)]] = added_key((), max_length=_POSES_MAX)

    @model_validator(mode="after")
    def _not_too_many(self) -> Self:
        if (count := len(self.poses)) > _POSES_MAX:
            raise ValueError(
                f"offsets_mm and tilts_deg: with zero they make {count} pairs. Keep to {_POSES_MAX}"
            )
        return self

    @property
    def poses(self) -> list[Pose]:
        return poses(self.offsets_mm, self.tilts_deg)


def label(pose: Pose) -> str:
    offset = say("offset {offset_mm:+g} mm", offset_mm=pose.offset_mm)
    tilt = say("tilt {tilt_deg:+g}°", tilt_deg=pose.tilt_deg)
    return joined([offset] * bool(pose.offset_mm) + [tilt] * bool(pose.tilt_deg)) or say("centred")


def prefix(pose: Pose, step: int = 0) -> str:
    """What the names of a step's captures and readings begin with. The centred ones keep their plain names."""
    return "" if pose == CENTRED else f"pose {pose.offset_mm:+g} mm {pose.tilt_deg:+g} deg, {step + 1}/"


def data_at(data: StepData, pose: Pose, last_step: float = math.inf) -> StepData:
    """What a system's steps, as far as this index, acquired in one pose, under the names that they gave it."""

    def picked(named: Mapping[str, Any]) -> dict[str, Any]:
        found = {}
        for name in named:
            posed = _POSED.match(name)
            step = int(posed[1]) - 1 if posed else 0
            if step <= last_step and (posed[0] if posed else "") == prefix(pose, step):
                found[name.removeprefix(prefix(pose, step))] = named[name]
        return found

    return replace(
        data,
        captures={name: replace(each, name=name) for name, each in picked(data.captures).items()},
        readings=picked(data.readings),
        fixture=data.fixture and pose.applied(data.fixture),
    )


def in_failing_pose(seen: Evidence, envelope: Envelope) -> Evidence:
    """For a diagnosis: the pose of the first failed result, as if the whole test had been made in it."""
    if len(envelope.poses) == 1:
        return seen
    failed = [each.where for each in seen.results.values() if each.verdict == "FAIL"]
    named = (pose for where in failed for pose in envelope.poses if where.endswith(f"({label(pose)})"))
    pose = next(named, CENTRED)
    return replace(seen, drawing=pose.applied(seen.drawing), data=data_at(seen.data, pose))


def require_judgeable(envelope: Envelope, drawing: Fixture, least_gap_mm: float) -> None:
    """Raise ValueError for an offset at which the drawing itself would be refused, or a tilt with no room."""
    for offset_mm in filter(None, envelope.offsets_mm):
        try:
            type(drawing).model_validate(_redrawn(drawing, offset_mm))
        except ValidationError as error:
            why = error.errors()[0]["msg"].removeprefix("Value error, ")
            raise ValueError(
                f"offsets_mm: at {offset_mm:+g} mm the model of `{drawing.name}` no longer holds ({why}). "
                "List smaller offsets"
            ) from None
    for tilt_deg in filter(None, envelope.tilts_deg):
        for antenna in _antennas(Pose(tilt_deg=tilt_deg).applied(drawing)):
            if least_gap_mm + 1e3 * antenna.path()[:, 2].min() < _CLEARANCE_MM:
                raise ValueError(
                    f"tilts_deg: at {tilt_deg:+g}° and a gap of {least_gap_mm:g} mm, an antenna's edge comes "
                    f"within {_CLEARANCE_MM:g} mm of the wires. List smaller tilts, or wider gaps"
                )


def _redrawn(part: Any, offset_mm: float) -> Any:
    """A drawing's data, with the offset written into each antenna's own key."""
    if not isinstance(part, Spec):
        return part
    data = {key: _redrawn(getattr(part, key), offset_mm) for key in type(part).model_fields}
    if isinstance(part, Held) and "offset_mm" in data:
        data["offset_mm"] += offset_mm
    return data


def _antennas(part: Spec) -> Iterator[Antenna]:
    for _, value in part:
        if isinstance(value, Spec):
            yield from [value] if isinstance(value, Antenna) else _antennas(value)


def misset(pose: Pose, accuracy: BenchAccuracy) -> dict[str, Pose]:
    """By the name of its budget term, the pose with each setting that is not zero out by its whole tolerance."""
    offset_mm = pose.offset_mm - math.copysign(accuracy.set_offset_mm, pose.offset_mm)
    tilt_deg = pose.tilt_deg - math.copysign(accuracy.set_tilt_deg, pose.tilt_deg)
    return {
        **({say("offset"): replace(pose, offset_mm=offset_mm)} if pose.offset_mm else {}),
        **({say("tilt"): replace(pose, tilt_deg=tilt_deg)} if pose.tilt_deg else {}),
    }


def setting_terms(changes: Mapping[str, float]) -> Budget:
    """The terms for a value that changes by this much in each of the `misset` poses."""
    source = say("the bench's set_offset_mm or set_tilt_deg, rectangular")
    return {name: type_b(rectangular(change), source) for name, change in changes.items()}


def worst(spec: MeasurementSpec, by_pose: Mapping[Pose, Value], data: StepData) -> Value:
    """The worst of one measurement's values, with its pose at the end of `where`."""
    values = list(by_pose.values())
    if list(by_pose) == [CENTRED]:
        return values[0]
    numbers = [_labelled(n, pose) for pose, value in by_pose.items() if (n := as_number(value)) is not None]
    if len(numbers) < len(values):
        return values[0] if len(set(map(str, values))) == 1 else no_value(say("it changes with the pose"))
    if spec.worst:
        return (largest if spec.worst == "largest" else smallest)(numbers)
    low, high = data.limits.get(spec.name, (None, None))
    limit = None if low is None and high is None else Limit(low=low, high=high)

    def rank(number: MeasuredValue) -> tuple[int, float]:
        verdict = apply_limits("", spec, number, limit, data.decision_rule).verdict
        return _SEVERITY.index(verdict), -_room(number, low, high)

    return max(reversed(numbers), key=rank)


def as_number(value: Value | None) -> MeasuredValue | None:
    """None for text or a boolean."""
    if value is None or isinstance(value, MeasuredValue):
        return value
    plain = value.item() if hasattr(value, "item") else value
    return None if isinstance(plain, str | bool) else MeasuredValue(float(plain))


def _labelled(number: MeasuredValue, pose: Pose) -> MeasuredValue:
    if number.where:
        where = say("{where} ({pose})", where=number.where, pose=label(pose))
    else:
        where = say("({pose})", pose=label(pose))
    return replace(number, where=where, rivals=tuple(_labelled(rival, pose) for rival in number.rivals))


def _room(number: MeasuredValue, low: float | None, high: float | None) -> float:
    """How far a value, with its uncertainty, is inside its nearer limit."""
    if number.value is None or not math.isfinite(number.value + number.uncertainty):
        return -math.inf
    above, below = -math.inf if low is None else low, math.inf if high is None else high
    return min(number.value - above, below - number.value) - number.uncertainty


MARGIN_NOTE = say(
    "A margin is the room between a result, with its uncertainty, and its limit, as a share of that limit. "
    "Below zero the result is in doubt or fails."
)


def tightest(
    values: Iterable[tuple[MeasurementSpec, MeasuredValue]], data: StepData
) -> tuple[float, MeasurementSpec] | None:
    """The least margin among these readings, from −100 to 100 %, and whose it is.

    A limit of zero, as on a count of errors, has no margin to show unless it is broken.
    """
    margins = []
    for spec, number in values:
        low, high = data.limits.get(spec.name, (None, None))
        limit, room = max(abs(low or 0.0), abs(high or 0.0)), _room(number, low, high)
        if room < 0 or limit:
            margins.append((min(100.0, max(-100.0, 100 * room / limit)) if limit else -100.0, spec))
    return min(margins, key=lambda pair: pair[0], default=None)
