"""What a certificate says about the calibration of the rig as a whole."""

from reports.certificate import blocks
from reports.certificate.blocks import Block, heading, moment, notice
from reports.fixture_words import fixture_name
from reports.phrases import say
from reports.record import Calibration, Record, Site
from reports.rounding import with_uncertainty


def notices(record: Record) -> list[Block]:
    """For page 1, if the rig measured a field and was not calibrated."""
    if record.calibration or record.recording or not any(each.fixture for each in record.sections):
        return []
    if record.bench.get("plate"):
        text = say(
            "The rig was not calibrated. The metal bed in its bench file was assumed, with a level mount and "
            "perfect amplifiers. No uncertainty here allows for anything else."
        )
    else:
        text = say(
            "The rig was not calibrated: free space was assumed, with a level mount and perfect amplifiers. "
            "No uncertainty here allows for metal near the track."
        )
    return [notice(text, "plain")]


def cited(calibration: Calibration, site: Site) -> tuple[str, str]:
    """Which calibration it is, and its reference standard."""
    standard = say(
        "{name}, serial {serial}, certificate {certificate}, due {calibration_due}",
        **{key: fixture_name(calibration.standard[key]) for key in ("name", "certificate")},
        **{key: calibration.standard[key] for key in ("serial", "calibration_due")},
    )
    return say(
        "No. {number}, {when}", number=calibration.number, when=moment(calibration.time, site)
    ), standard


def table(record: Record) -> list[Block]:
    if (calibration := record.calibration) is None:
        return []
    made, standard = cited(calibration, record.site)
    about = [
        (say("Calibration"), made),
        (say("Last checked"), moment(calibration.checked, record.site)),
        (say("Reference standard"), standard),
    ]
    rows = [[c.title, *with_uncertainty(c.value, c.uncertainty), c.unit] for c in calibration.corrections]
    return [
        heading(say("Calibration of the rig")),
        blocks.facts(about, sticky=True),
        blocks.table(
            (say("Correction"), say("Found"), "U", say("Unit")), rows, (1, 0, 0, 0), right=(1, 2), size=7.5
        ),
    ]
