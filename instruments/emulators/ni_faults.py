"""The faults that the DAQ emulator can be told to have."""

FAULTS = {
    "daq-overflow": "The DAQ's buffer overflows during a capture.",
    "daq-unplugged": "Both NI cards vanish during a capture, and are back on the next connection.",
    "daq-stall": "The DAQ never answers one read.",
    "relay-stuck": "The next relay to be energised does not pull in.",
    "encoder-slip": "The encoder loses 0.5 % of its counts until the DAQ is next opened.",
}


class ArmedFaults:
    """One-shot faults, each waiting for its turn."""

    def __init__(self) -> None:
        self._waits: dict[str, int] = {}

    def arm(self, name: str, after: int) -> None:
        if name not in FAULTS:
            raise ValueError(f"Unknown DAQ fault {name!r}. Choose from {', '.join(FAULTS)}.")
        if after < 0:
            raise ValueError(f"A fault cannot strike after {after} calls. Give 0 or more.")
        self._waits[name] = after

    def strikes(self, name: str) -> bool:
        """Count one call that this fault could spoil, and say whether it does."""
        if name not in self._waits:
            return False
        self._waits[name] -= 1
        if self._waits[name] >= 0:
            return False
        del self._waits[name]
        return True
