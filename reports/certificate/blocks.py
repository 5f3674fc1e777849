"""What documents are made of. Each function gives plain data that `document.typ` knows how to set."""

from collections.abc import Iterable, Sequence
from datetime import date, datetime, timedelta, timezone
from typing import Any, Literal

from reports.phrases import joined, say
from reports.record import ReportItem, Site, Table

Block = dict[str, Any]
Cell = str | dict[str, Any]  # text, or what `styled`, `badge` or a page's number gives
Fact = tuple[str, Cell]
Tone = Literal["", "good", "bad", "doubt", "plain", "note", "quiet"]

# It follows the first `together`: a new page, unless that has already run over.
END_OF_PAGE_ONE: Block = {"kind": "end of page one"}
NOT_STATED = say("not stated")
VERDICTS = {
    "PASS": say("PASS"),
    "FAIL": say("FAIL"),
    "INCONCLUSIVE": say("INCONCLUSIVE"),
    "ERROR": say("ERROR"),
    "ABORTED": say("ABORTED"),
    "INCOMPLETE": say("INCOMPLETE"),
    "NOT_MEASURED": say("NOT MEASURED"),
    "NOT_JUDGED": say("NOT JUDGED"),
    "NOT_TESTED": say("NOT TESTED"),
}
_TONES: dict[str, Tone] = {"PASS": "good", "FAIL": "bad", "INCONCLUSIVE": "doubt", "NOT_TESTED": "doubt"}


def tone_of(verdict: str) -> Tone:
    return _TONES.get(verdict, "plain")


def tint_of(verdict: str) -> Tone:
    """The background of a row with this verdict."""
    return "" if verdict == "PASS" else _TONES.get(verdict, "")


def moment(when: datetime | None, site: Site) -> str:
    """In the zone that the site was in, with its offset."""
    if when is None:
        return NOT_STATED
    zone = timezone(timedelta(seconds=site.utc_offset_s))
    offset = zone.tzname(None)
    local, named = (
        when.astimezone(zone),
        f"{site.zone} ({offset})" if site.zone and site.utc_offset_s else offset,
    )
    return joined((day(local), f"{local:%H:%M:%S}", named), " ")


def day(when: date) -> str:
    return say("{year:04}-{month:02}-{day:02}", year=when.year, month=when.month, day=when.day)


def document(
    title: str,
    number: str,
    site: Site,
    blocks: Iterable[Block],
    *,
    subject: str,
    status: str,
    tone: Tone,
    simulated: bool = False,
) -> dict[str, Any]:
    """A whole document, under its title and the site's name and logo. `subject` and `status` head every page."""
    return {
        "title": title,
        "number": number,
        "numbered": say("No. {number}", number=number),
        "author": site.laboratory,
        "subject": subject if len(subject) <= 32 else subject[:31] + "…",
        "status": status,
        "tone": tone,
        "watermark": say("SIMULATED") if simulated else "",
        "warning": say("No real unit was tested") if simulated else "",
        "page_of": say("Page {page} of {pages}", page="{page}", pages="{pages}"),
        "blocks": [{"kind": "masthead", "address": site.address, "logo": site.logo}, *blocks],
    }


def styled(text: str, *, under: str = "", strong: bool = False, tone: Tone = "") -> Cell:
    """`under` is a second line, in small print."""
    return {"kind": "text", "text": text, "under": under, "strong": strong, "tone": tone}


def badge(verdict: str, *, judged: bool = True) -> Cell:
    """A PASS is grey in a run that did not end in a verdict."""
    tone = tone_of(verdict) if judged or verdict != "PASS" else "quiet"
    return styled(VERDICTS[verdict], strong=True, tone=tone)


def page_of(anchor: str) -> Cell:
    """The number of the page that holds the heading with this anchor."""
    return {"kind": "page", "anchor": anchor}


def page_past_end(count: int) -> Cell:
    """The place in the file of a page that will be appended to the document."""
    return {"kind": "page", "anchor": "", "past_end": count}


def banner(subject: str, text: str) -> Block:
    """The document's status in large letters, beside what it is about and what it means."""
    return {"kind": "banner", "subject": subject, "text": text}


def notice(text: str, tone: Tone = "note") -> Block:
    return {"kind": "notice", "text": text, "tone": tone}


def heading(text: Cell, level: int = 2, *, badge: Cell | None = None, anchor: str = "") -> Block:
    return {"kind": "heading", "text": text, "level": level, "badge": badge, "anchor": anchor}


def paragraph(text: Cell, *, small: bool = False, sticky: bool = False, centred: bool = False) -> Block:
    """A `sticky` block stays on one page with the next."""
    return {"kind": "paragraph", "text": text, "small": small, "sticky": sticky, "centred": centred}


def facts(*columns: Sequence[Fact], small: bool = False, sticky: bool = False) -> Block:
    """Names with their values, in one column or several."""
    return {"kind": "facts", "columns": columns, "small": small, "sticky": sticky}


def table(
    columns: Sequence[str],
    rows: Sequence[Sequence[Cell]],
    widths: Sequence[float] = (),
    *,
    right: Sequence[int] = (),
    tints: Sequence[Tone] = (),
    size: float = 8,
    title: str = "",
    note: str = "",
) -> Block:
    """`widths` are shares of the spare width; a column with 0 takes what it needs. `tints` colour the rows."""
    return {
        "kind": "table",
        "columns": columns,
        "rows": rows,
        "widths": widths or [0] * len(columns),
        "right": right,
        "tints": tints or [""] * len(rows),
        "size": size,
        "title": title,
        "note": note,
    }


def exhibit(item: ReportItem) -> Block:
    """A record's own plot or table."""
    if not isinstance(item, Table):
        return {"kind": "plot", "exhibit": item}
    width, flagged = max(1, len(item.columns), *map(len, item.rows)), set(item.flagged)
    columns, *rows = (row + [""] * (width - len(row)) for row in (item.columns, *item.rows))
    cells = [
        [styled(text, strong=True, tone="bad") if index in flagged else text for text in row]
        for index, row in enumerate(rows)
    ]
    return table(columns, cells, size=6.5 if width > 8 else 7.5, title=item.title, note=item.note)


def ink_boxes(boxes: Sequence[tuple[str, Sequence[str]]]) -> Block:
    """A box to sign in for each capacity, with any lines to print under that capacity."""
    return {"kind": "boxes", "boxes": boxes, "caption": say("Name, signature and date")}


def together(*blocks: Block) -> Block:
    """Blocks that must share a page."""
    return {"kind": "together", "blocks": blocks}


def end_mark(number: str) -> Block:
    return paragraph(styled(say("End of document no. {number}", number=number), strong=True), centred=True)
