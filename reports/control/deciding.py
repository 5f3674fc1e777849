"""What every decision needs: a name, a reason, a time and its number."""

from datetime import UTC, datetime
from typing import Any

from reports.errors import NotUsable
from reports.store import Store
from reports.store.decisions import Decision
from reports.store.history import folded

LONGEST_TEXT = 1000


def required(text: str, what: str) -> str:
    if not 0 < len(text.strip()) <= LONGEST_TEXT:
        raise NotUsable(f"Give {what}, in up to {LONGEST_TEXT} characters.")
    return text.strip()


def same_person(one: str, other: str) -> bool:
    """Spacing, punctuation, width and letter case don't make another person."""
    first, second = ("".join(filter(str.isalnum, folded(name))) or name.strip() for name in (one, other))
    return first == second


def now() -> datetime:
    return datetime.now(UTC).replace(microsecond=0)


def following(earlier: list[Decision], kind: str, subject: str, by: str, **fields: Any) -> Decision:
    """The decision after `earlier`, which were read before judging it. The store refuses it if there are more."""
    number = max((each.number for each in earlier), default=0) + 1
    return Decision(kind=kind, subject=subject, number=number, by=by, **{"made": now(), **fields})


def record_decision(
    store: Store, earlier: list[Decision], kind: str, subject: str, by: str, **fields: Any
) -> Decision:
    store.add_decision(decision := following(earlier, kind, subject, by, **fields))
    return decision
