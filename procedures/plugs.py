"""`RigPlug`, under the name by which users' OpenHTF phases import it."""

from procedures.framework.plugs import RigPlug

__all__ = ["RigPlug"]
