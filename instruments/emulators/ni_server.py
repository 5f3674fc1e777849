"""`DaqEmulator` under its released name."""

from instruments.emulators.ni.server import DaqEmulator

__all__ = ["DaqEmulator"]
