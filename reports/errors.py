"""What can go wrong with stored records."""


class StoreError(Exception):
    """The store could not be read or written: a full disk, a locked or damaged database."""

    blame = "rig"  # sets the exit status


class NotUsable(Exception):
    """The request names something that can't be used: an unknown run, an unreadable file."""

    blame = "input"  # sets the exit status


class Damaged(NotUsable):
    """One stored record, capture or certificate is missing, or is not what was written."""


class Pruned(NotUsable):
    """A run's captures were removed on purpose, by `looprig store prune`."""
