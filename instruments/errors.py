"""What goes wrong with a rig, as opposed to a unit."""


class RigError(Exception):
    """The rig failed. The message names the instrument, what happened and what to do."""

    blame = "rig"  # sets the exit status


class Cancelled(Exception):
    """The run was aborted while an instrument was being waited for."""
