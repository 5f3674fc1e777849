"""The error that a decoder raises instead of guessing."""


class NoSignal(Exception):
    """The capture lacks the signal that the decoder needs, such as a carrier, so there is no result."""
