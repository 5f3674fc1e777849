"""A plan's written procedure, signed by this station."""

import json
from functools import partial

from procedures.framework.plan import Plan
from procedures.framework.requirements import check_roles
from procedures.framework.setups import written
from reports.certificate import procedure
from reports.certificate.issuing import Issued, issue_document
from reports.certificate.typeset import Attached
from reports.control.plans import Resolved, control_of
from reports.phrases import say
from reports.store import Store
from rig.bench.builtin import DEFAULTS
from rig.bench.file import BenchFile
from rig.run.site import site_of


def written_procedure(
    plan: Plan, store: Store, bench: BenchFile | None = None, language: str = "en"
) -> Issued:
    """A bench gives the maker's name and logo, and the instruments. None of them is opened."""
    resolved, site = Resolved(plan.data, plan.code), site_of(bench)
    control = control_of(store, resolved)
    about = {
        "plan": plan.name,
        "revision": plan.revision,
        "digest": resolved.digest,
        "released_by": control.released_by or None,
        "plan_changed": control.changed,
    }
    attached = Attached(
        "plan.json", json.dumps(plan.data, indent=1).encode(), say("The resolved plan"), "source"
    )
    equipment = _equipment(plan, bench) if bench else []
    content = partial(procedure.content, written(plan), resolved.digest, control, site, equipment)
    return issue_document(store.folder, site, "procedure", content, about, [attached], language=language)


def _equipment(plan: Plan, bench: BenchFile) -> list[procedure.Equipment]:
    check_roles(plan, bench.roles, bench.advice_for)
    return [
        procedure.Equipment(
            roles=[role for role, filled_by in bench.roles.items() if filled_by == table],
            driver=driver.driver or DEFAULTS.get(table, ""),
            serial=driver.serial or "",
            calibration_certificate=driver.calibration_certificate,
            calibration_due=driver.calibration_due.isoformat() if driver.calibration_due else "",
        )
        for table, driver in bench.for_roles(plan.roles).drivers.items()
    ]
