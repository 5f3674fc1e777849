"""Building the DUT that the twin tests, from its system's model."""

import importlib
import zlib
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from fixtures.dut_models.model import Defect, DutModel
from fixtures.files.datafile import InputError
from fixtures.files.fixture import Fixture
from procedures.framework.catalog import NO_SYSTEMS, Systems, system_named


def _model(system: str, own: Systems) -> Any:
    model = system_named(system, own).model
    return importlib.import_module(model) if isinstance(model, str) else model


def defects_of(system: str, own: Systems = NO_SYSTEMS) -> tuple[Defect, ...]:
    return tuple(getattr(_model(system, own), "DEFECTS", ()))


def defects_for(drawing: Fixture, own: Systems = NO_SYSTEMS) -> tuple[Defect, ...]:
    """Those of its system's defects that a unit of this drawing can have."""
    return tuple(each for each in defects_of(drawing.system, own) if each.applies_to(drawing))


def require_applicable(names: Collection[str], drawing: Fixture, own: Systems = NO_SYSTEMS) -> None:
    """Refuse a defect in a part that this drawing lacks: it would pass unseen."""
    for defect in defects_of(drawing.system, own) if names else ():
        if defect.name in names and defect.only and not defect.applies_to(drawing):
            raise InputError(
                f"--defect {defect.name}: needs a fixture with {defect.only.having}, and `{drawing.name}` has "
                f"none. Run plan {defect.plan(drawing.system)}."
            )


def build_dut(
    drawing: Fixture, defects: Mapping[str, float | None], rng: np.random.Generator, own: Systems = NO_SYSTEMS
) -> DutModel:
    """The DUT as built, with those of the defects that belong to its system. None is a defect's default size."""
    if (model := _model(drawing.system, own)) is None:
        raise InputError(
            f"System `{drawing.system}` has no model to emulate. Name real instruments with --bench"
        )
    sizes = {}
    for defect in defects_for(drawing, own):
        if defect.name in defects:
            chosen = defects[defect.name]
            sizes[defect.name] = (defect.size or 1.0) if chosen is None else chosen
    dut: DutModel = model.build(drawing, sizes, rng)
    return dut


def dut_for(
    drawing: Fixture, defects: Mapping[str, float | None], seed: int, own: Systems = NO_SYSTEMS
) -> DutModel:
    """The DUT that the twin builds for this seed, whatever ran before it."""
    return build_dut(
        drawing, defects, np.random.default_rng([seed, zlib.crc32(drawing.system.encode())]), own
    )
