"""What `looprig doctor` has to say about one thing."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    """A problem's message ends with its fix. A note stops no run."""

    status: Literal["ok", "note", "problem"]
    subject: str
    message: str


def problems_or(subject: str, problems: list[str], otherwise: str) -> list[Finding]:
    return [Finding("problem", subject, each) for each in problems] or [Finding("ok", subject, otherwise)]
