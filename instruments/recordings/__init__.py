"""Readers of instruments' recordings. Start with `instruments.recordings.formats.open_recording`."""

from instruments.recordings.errors import RecordingError

__all__ = ["RecordingError"]
