"""Each kind of signed document, checked by veraPDF in one call."""

import json
import os
import shutil
import subprocess
from pathlib import Path

from reports import settings
from reports.certificate.editions import concede, countersign, issue, reissue, sign
from reports.record import Job
from tests.postgres import unavailable
from tests.reports.samples import keep, measurement, section
from tests.reports.test_signatures import authority, own_key, verified

# Release 0.1 left out a line end before the signature. That shows that the check can fail.
FAULTY = next(Path(__file__).with_name("store-0.1").rglob("*.pdf"))


def broken_rules(paths):
    command = [shutil.which("verapdf"), "--flavour", "3b", "--format", "json", *paths]
    # Java's second compiler would cost more time than it saves.
    quick = os.environ | {"JAVA_TOOL_OPTIONS": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"}
    done = subprocess.run(command, capture_output=True, check=False, env=quick)
    jobs = json.loads(done.stdout)["report"]["jobs"]
    return {
        Path(job["itemDetails"]["name"]).name: [
            f"{rule['clause']}-{rule['testNumber']}"
            for rule in job["validationResult"][0]["details"]["ruleSummaries"]
        ]
        for job in jobs
    }


def test_every_kind_of_document_is_pdf_a_3b(store):
    if not shutil.which("verapdf"):
        unavailable("veraPDF is not installed")
    passed = keep(store, sections=[section()], self_test=[measurement("loop_back_gain")]).run_id
    japanese = keep(
        store, job=Job(serial="試験-１", operator="作業者１", customer="顧客", language="ja")
    ).run_id
    others = [keep(store, outcome=each).run_id for each in ("FAIL", "INCONCLUSIVE")]
    others += [keep(store, outcome=each, message="It stopped.").run_id for each in ("ERROR", "ABORTED")]
    others.append(keep(store, simulated=True).run_id)
    paths = [issue(store, run_id) for run_id in (passed, japanese, *others)]
    paths += [countersign(store, japanese, "承認者１"), reissue(store, japanese, "宛先の訂正")]
    with authority() as url:
        settings.use_timestamps(store.folder, url)
        paths.append(sign(store, japanese, "witness", "Witness 1", "Inspector", own_key("Buyer Ltd")))
    settings.use_timestamps(store.folder, "")
    assert verified(store, paths[-1]).timestamp
    deviant = keep(store, "SN-2", "FAIL").run_id
    paths.append(concede(store, deviant, "Approver 1", ["crossing_error_max_mm"], "Agreed"))
    assert broken_rules([*paths, FAULTY]) == {path.name: [] for path in paths} | {FAULTY.name: ["6.1.9-1"]}
