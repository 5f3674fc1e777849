"""What can be chosen about an emulated bench, and the checks on those choices."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from fixtures.dut_models.model import Defect
from fixtures.files.datafile import InputError, suggest
from instruments.emulators import faults
from procedures.framework.catalog import NO_SYSTEMS, Systems, systems
from rig.simulation.lab import Lab, size_within
from rig.simulation.models import defects_of

RIG_FAULTS = faults.FAULTS


@dataclass(frozen=True)
class Emulation:
    seed: int = 1
    defects: Mapping[str, float | None] = field(default_factory=dict)  # None is the default size
    rig_faults: tuple[str, ...] = ()
    pace: float | None = None  # times the real clock; None runs flat out
    generator: str = "keysight"
    flawless: bool = False  # a rig with no errors of its own and a tenth of the noise, to compare with
    lab: Lab = field(default_factory=dict)  # as `parse_lab` gives it
    unit_seed: int | None = None  # picks the unit, if not `seed`: the same unit on another day
    toleranced: bool = False  # the unit departs from its drawing, within the drawing's tolerances


def known_defects(
    among: Iterable[str] | None = None, own: Systems = NO_SYSTEMS
) -> dict[str, tuple[str, Defect]]:
    """Each defect with its system, by name."""
    return {
        d.name: (system, d)
        for system in (systems() if among is None else among)
        for d in defects_of(system, own)
    }


def parse_defects(texts: Iterable[str], among: Systems | None = None) -> dict[str, float | None]:
    """Read NAME or NAME=SIZE. A defect outside the systems to be run is refused: it would pass unseen."""
    chosen: dict[str, float | None] = {}
    wanted = [text.partition("=") for text in texts]
    known = known_defects(among, among or NO_SYSTEMS) if wanted else {}
    for name, has_size, size_text in wanted:
        if name not in known:
            everywhere = known_defects()
            if name in everywhere:
                system, defect = everywhere[name]
                raise InputError(f"--defect {name}: only plan {defect.plan(system)} has it. Run that plan.")
            raise InputError(f"--defect {name}: unknown defect. {suggest(name, known)}")
        defect = known[name][1]
        chosen[name] = _size(defect, size_text) if has_size else None
    return chosen


def _size(defect: Defect, text: str) -> float:
    if defect.size is None:
        raise InputError(f"--defect {defect.name}: it has no size. Leave out `={text}`.")
    return size_within(f"--defect {defect.name}", text, defect.sizes, defect.unit)


def check_rig_faults(names: Iterable[str]) -> tuple[str, ...]:
    for name in names:
        if name not in RIG_FAULTS:
            raise InputError(f"--rig-fault {name}: unknown fault. {suggest(name, RIG_FAULTS)}")
    return tuple(names)
