"""What a decoder raises instead of guessing."""


class NoSignal(Exception):
    """The capture does not hold what the decoder needs: no carrier is no answer."""
