"""What goes wrong with a recording."""


class RecordingError(Exception):
    """A recording can't be read or analysed. The message names the file, the cause and the fix."""

    blame = "input"  # sets the exit status


class Unreadable(Exception):
    """The same, from code that does not know the file's name."""
