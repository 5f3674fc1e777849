"""The plug through which an OpenHTF phase reaches the bench."""

from typing import Any

from procedures.acquisition.session import Session
from procedures.framework.htf import htf


class RigPlug(htf.BasePlug):  # type: ignore[misc]
    """Ask for it with `@htf.plug(rig=RigPlug)`. `rig.session` drives the bench and the mounted fixture."""

    session: Session


def plug_for(session: Session) -> type[RigPlug]:
    """OpenHTF makes plugs from classes, with no arguments, so each run has a class of its own."""
    return type("RigPlug", (RigPlug,), {"session": session})


def with_plug(phase: Any, plug: type[RigPlug]) -> Any:
    """A copy of the phase that gets this run's plug wherever it asks for RigPlug."""
    copy = htf.PhaseDescriptor.wrap_or_copy(phase)
    copy.plugs = [type(each)(each.name, plug) if each.cls is RigPlug else each for each in phase.plugs]
    return copy
