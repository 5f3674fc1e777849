"""The faults that the emulators can be told to have."""

from collections.abc import Collection

DAQ_FAULTS = {
    "daq-overflow": "The DAQ's buffer overflows during a capture.",
    "daq-unplugged": "Both NI cards vanish during a capture, and are back on the next connection.",
    "daq-stall": "The DAQ never answers one read.",
    "relay-stuck": "The next relay to be energised does not pull in.",
    "encoder-slip": "The encoder loses 0.5 % of its counts until the DAQ is next opened.",
}
FAULTS = {
    **DAQ_FAULTS,
    "generator-timeout": "The generator switches an output on and then stops answering.",
    "generator-late-reply": "A reply from the generator comes too late, and would answer the next query.",
    "generator-unplugged": "The generator's connection drops with an output on.",
    "generator-knob": "Someone turns the generator's frequency up by 3 % while it plays.",
    "generator-hang-at-close": "The generator hangs when it is told to switch off at the end of the run.",
    "stage-limit": "The carriage hits a limit switch part-way through a move.",
}


class ArmedFaults:
    """One-shot faults, each of which lets a number of chances pass before it strikes."""

    def __init__(self, *prefixes: str) -> None:
        self._known = [name for name in FAULTS if name.startswith(prefixes)]
        self._chances: dict[str, int] = {}

    def arm(self, name: str, after: int) -> None:
        if name not in self._known:
            raise ValueError(f"This emulator has no fault {name!r}. It has {', '.join(self._known)}.")
        if after < 0:
            raise ValueError(f"A fault cannot strike after {after} calls. Give 0 or more.")
        self._chances[name] = after

    def strike(self, names: Collection[str]) -> str | None:
        """Give these faults a chance, and return the one that takes it."""
        for name in [name for name in self._chances if name in names]:
            if self._chances[name] <= 0:
                del self._chances[name]
                return name
            self._chances[name] -= 1
        return None
