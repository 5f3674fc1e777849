"""A plan as plain data, for its written procedure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from reports.record import Measurement, Omission, Setup


@dataclass(frozen=True)
class WrittenStep:
    procedure: str
    title: str
    description: str
    roles: Sequence[str]  # the instruments that it uses
    limits: Sequence[Measurement]  # its measurements, not yet made
    stops: bool  # a FAIL skips what follows


@dataclass(frozen=True)
class WrittenPlan:
    resolved: dict[str, Any]  # as a record holds it
    code: Mapping[str, str]
    setups: Sequence[Setup]
    methods: Mapping[str, str]  # by procedure
    steps: Sequence[WrittenStep]
    not_tested: list[Omission]
