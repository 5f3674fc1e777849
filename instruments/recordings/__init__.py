"""Readers of TDMS, WAV, LVM and CSV recordings. Start with `instruments.recordings.formats.open_recording`."""

from instruments.recordings.errors import RecordingError

__all__ = ["RecordingError"]
