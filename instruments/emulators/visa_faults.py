"""The faults that the generator and Grbl emulators can be told to have."""

from collections.abc import Collection

FAULTS = {
    "generator-timeout": "The generator switches an output on and then stops answering.",
    "generator-late-reply": "A reply from the generator comes too late, and would answer the next query.",
    "generator-unplugged": "The generator's connection drops with an output on.",
    "generator-hang-at-close": "The generator hangs when it is told to switch off at the end of the run.",
    "stage-limit": "The carriage hits a limit switch part-way through a move.",
}


class ArmedFaults:
    """One-shot faults, each of which lets a number of chances pass before it strikes."""

    def __init__(self, prefix: str) -> None:
        self._known = [name for name in FAULTS if name.startswith(prefix)]
        self._chances: dict[str, int] = {}

    def arm(self, name: str, after: int) -> None:
        if name not in self._known:
            raise ValueError(f"This emulator has no fault {name!r}. It has {', '.join(self._known)}.")
        self._chances[name] = after

    def strike(self, names: Collection[str]) -> str | None:
        """Give these faults a chance, and return the one that takes it."""
        for name in [name for name in self._chances if name in names]:
            if self._chances[name] <= 0:
                del self._chances[name]
                return name
            self._chances[name] -= 1
        return None
