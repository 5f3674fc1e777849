"""The plan file that `looprig limits` writes."""

import json
import os
from collections.abc import Sequence
from pathlib import Path

from fixtures.files.datafile import InputError, read_text
from procedures.framework.catalog import builtin_plans
from procedures.framework.plan import Plan
from procedures.metrology.measurement import Limit
from reports.glyphs import one_line
from rig.limits.proposal import Proposal, overall_yield_pct

_FIRST_LINE = "# Limits proposed by `looprig limits`. Review each marked one before you use this plan."


def require_free(path: Path, plan: Plan) -> None:
    """Only an earlier proposal may be written over."""
    if not path.parent.is_dir():
        raise InputError(f"{path}: its folder does not exist. Make it, or name another file.")
    if path.exists() and (path.samefile(plan.source) or not read_text(path).startswith(_FIRST_LINE)):
        raise InputError(f"{path}: is there already, and would be lost. Name another file.")


def inline(limit: Limit | None) -> str:
    ends = limit.model_dump(include={"low", "high"}, exclude_none=True) if limit else {}
    return "{ " + ", ".join(f"{end} = {value:.12g}" for end, value in ends.items()) + " }" if ends else "none"


def plan_text(plan: Plan, given: str, path: Path, basis: Sequence[str], proposals: Sequence[Proposal]) -> str:
    """It extends the plan that was `given`, so the drawing and the settings stay in one place."""
    try:
        base = (
            given if given in builtin_plans() else "./" + Path(os.path.relpath(given, path.parent)).as_posix()
        )
    except ValueError:  # on Windows, another drive
        base = Path(given).absolute().as_posix()
    lines = [_FIRST_LINE, *(one_line(f"# {each}") for each in basis)]
    lines += [f"# Expect {overall_yield_pct(proposals):.1f} % of good units to pass.", "format = 1"]
    for key, value in (("name", f"{plan.name[:190]}-limits"), ("revision", "1"), ("extends", base)):
        lines.append(f"{key} = {json.dumps(value, ensure_ascii=False)}")
    lines += ["", "[limits]"]
    for each in proposals:
        mark = {"kept": "Kept", "new": "NEW", "unmet": "UNMET, and kept"}.get(each.change)
        mark = mark or f"{each.change.upper()} from {inline(each.was)}"
        lines.append(one_line(f"# {mark}: {each.why}. Yield {each.yield_pct:.1f} %."))
        lines.append(f"{each.name} = {inline(each.limit)}")
    return "\n".join(lines) + "\n"
