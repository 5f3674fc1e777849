"""The errors of reading a recording."""

from importlib.util import find_spec


class RecordingError(Exception):
    """A recording can't be read or analysed. The message names the file, the cause and the fix."""

    blame = "input"  # sets the exit status


class Unreadable(Exception):
    """A RecordingError's message without the file's name, which `open_recording` adds."""


def require_library(name: str, needed_for: str) -> None:
    if find_spec(name) is None:
        raise Unreadable(
            f"{needed_for} is read with {name}, which is not installed. Run `pip install {name}`."
        )
