"""Getting a rig of one's own to work: starter files, their checks, and the checks of a new bench."""
