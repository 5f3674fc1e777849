import json
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import pytest

from procedures.framework.plan import load_plan
from reports.errors import StoreError
from reports.record import Job, Site
from reports.store import Store, new_run_id
from rig import workers as replay_workers
from rig.replay.archive import Replayer, ReplayResult
from rig.run.recovery import alive
from rig.run.runner import Request, run
from rig.simulation.emulation import Emulation, parse_defects
from tests.plans import QUICK
from tests.postgres import free_port, require
from tests.reports.samples import keep, measurement, opening

# Passes a crossing 1.5 mm out, and fails one that is where it should be: verdicts change both ways.
MOVED = QUICK + "[limits]\ncrossing_error_max_mm = { low = 0.3, high = 2.0 }\n"


@pytest.fixture(scope="module")
def tested(tmp_path_factory):
    """A data folder of three real runs, with their plan and the changed one beside it."""
    folder = tmp_path_factory.mktemp("tested")
    (folder / "quick.toml").write_text(QUICK, encoding="utf-8")
    (folder / "moved.toml").write_text(MOVED, encoding="utf-8")
    plan = load_plan(str(folder / "quick.toml"))
    with Store(folder) as store:
        for serial, defects in (
            ("GOOD", []),
            ("NEAR", ["crossing-shift=0.6"]),
            ("FAR", ["crossing-shift=1.5"]),
        ):
            bench = Emulation(1, parse_defects(defects))
            run(Request(plan, Job(serial=serial), bench, keep_raw=False, certify=False), store)
    return folder


@pytest.fixture
def store(tested, tmp_path):
    with Store(shutil.copytree(tested, tmp_path / "data")) as opened:
        yield opened


@pytest.fixture
def replayed(looprig, store):
    def replayed(*options, plan="moved.toml"):
        status, out, err = looprig("replay", "--plan", store.folder / plan, "--json", *options)
        assert out, err
        return status, json.loads(out)

    return replayed


def record_of(store, serial):
    return store.record(next(each.run_id for each in store.runs() if each.serial == serial))


def again(store, serial, new_serial, **changes):
    """Another run with the same captures."""
    old = record_of(store, serial)
    new = old.model_copy(update={"run_id": new_run_id(), "job": Job(serial=new_serial), **changes})
    store.begin(opening(new))
    for name in store.capture_names(old.run_id):
        store.save_capture(new.run_id, name, *store.load_capture(old.run_id, name))
    store.finish(new)
    return new.run_id


def damage(store, run_id):
    max(store.folder.glob(f"runs/*/{run_id}/captures/*")).write_bytes(b"spoilt")


def changes(report):
    return [(each["serial"], each["was"], each["now"]) for each in report["changed"]]


def test_a_query_lists_the_verdicts_that_would_change_and_stores_nothing(store, replayed, looprig):
    before = (store.folder / "records.sqlite").read_bytes()
    status, report = replayed("--all", "--jobs", 1)
    assert (status, changes(report)) == (1, [("GOOD", "PASS", "FAIL"), ("FAR", "FAIL", "PASS")])
    assert (report["matched"], report["unchanged"], report["not_judged"]) == (3, 1, [])
    (result,) = report["changed"][1]["measurements"]
    assert (result["name"], result["was"]["high"], result["now"]["high"]) == ("crossing_error_max_mm", 1, 2)
    assert result["was"]["value"] == result["now"]["value"] == pytest.approx(1.5, abs=0.15)
    assert replayed("--plan-name", "quick", "--jobs", 2) == (status, report)
    assert replayed("--serial", "NEAR")[0] == 0
    assert looprig("replay", "--all", "--jobs", 1)[0] == 0
    _, out, _ = looprig("replay", "--outcome", "fail", "--plan", store.folder / "moved.toml")
    assert "FAR: FAIL -> PASS" in out
    assert "crossing_error_max_mm: FAIL -> PASS" in out
    assert (store.folder / "records.sqlite").read_bytes() == before


def test_a_run_that_cannot_be_judged_is_never_counted_as_unchanged(store, replayed):
    damage(store, again(store, "NEAR", "DAMAGED"))
    plan = record_of(store, "NEAR").plan
    plan["procedures"]["phase-reversal"]["speed_m_s"] = 0.5
    again(store, "NEAR", "OTHER", plan=plan)
    keep(store, "SPOILT", "ERROR")
    running = opening(record_of(store, "NEAR")).model_copy(update={"run_id": new_run_id()})
    with alive(store, running.run_id):
        store.begin(running)
        status, report = replayed("--all", "--jobs", 1)
    reasons = {each["serial"]: each["reason"] for each in report["not_judged"]}
    assert (status, report["matched"], report["unchanged"], report["without_verdict"]) == (4, 7, 1, 1)
    assert len(report["changed"]) == 2
    assert "checksum" in reasons["DAMAGED"]
    assert "speed_m_s" in reasons["OTHER"]
    assert "not ended" in reasons["NEAR"]


def test_a_plan_that_asks_for_more_than_was_captured_judges_nothing(store, replayed):
    check = '[[checks]]\nname = "label"\nquestion = "Is the label on?"\n'
    (store.folder / "more.toml").write_text(QUICK + check, encoding="utf-8")
    status, report = replayed("--serial", "GOOD", plan="more.toml")
    assert (status, report["unchanged"], report["changed"]) == (4, 0, [])


def test_a_failure_that_the_new_plan_does_not_cover_still_counts(store, replayed):
    far = record_of(store, "FAR")
    failed = measurement("speed_error_max_percent", 9.0, "FAIL", procedure="speed")
    run_id = again(store, "FAR", "BOTH", measurements=[*far.measurements, failed])
    status, report = replayed("--serial", "BOTH")
    assert (status, report["unchanged"], report["changed"]) == (0, 1, [])
    status, single = replayed(run_id)
    assert (status, single["outcome"]) == (1, "FAIL")
    assert [each["name"] for each in single["measurements"] if each["verdict"] != "PASS"] == [failed.name]

    never = measurement("speed_error_max_percent", None, "NOT_MEASURED", procedure="speed")
    again(store, "FAR", "CUT", measurements=[*far.measurements, never])
    status, report = replayed("--serial", "CUT")
    assert (status, report["changed"]) == (4, [])


def test_a_users_phase_is_judged_by_its_new_limit_without_being_loaded_by_workers(store, run_plan, tmp_path):
    phase = tmp_path / "own.py"
    phase.write_text(
        "import openhtf\n"
        "@openhtf.measures(openhtf.Measurement('supply_v').in_range(11, 13))\n"
        "def supply(test):\n"
        "    test.measurements.supply_v = 12.5\n",
        encoding="utf-8",
    )
    text = QUICK + '[[phases]]\nfile = "own.py"\nfunction = "supply"\n'
    record = run_plan(text)
    (tmp_path / "new.toml").write_text(text + "[limits]\nsupply_v = { high = 12.0 }\n", encoding="utf-8")
    judge = Replayer.of(store.folder, None, load_plan(str(tmp_path / "new.toml")))
    phase.unlink()
    assert (record.outcome, judge(record.run_id).outcome) == ("PASS", "FAIL")


def test_a_unit_tested_since_is_marked(store, replayed):
    again(store, "NEAR", "FAR", started=record_of(store, "FAR").finished)
    report = replayed("--all", "--jobs", 1)[1]
    assert {each["serial"]: each["retested"] for each in report["changed"]} == {"GOOD": False, "FAR": True}


def test_the_shared_store_is_judged_by_station(store, replayed, looprig, postgres, tmp_path):
    run_id = again(store, "FAR", "THEIRS", site=Site(station="Station 2"))
    url, archive = postgres.new_database(), tmp_path / "archive"
    assert looprig("sync", url, "--archive", archive)[0] == 0
    queries = (("--station", "Station 2"), ("--all", "--jobs", 1), (run_id,))
    here = [replayed(*query) for query in queries]
    shutil.rmtree(store.folder / "runs")
    assert [replayed(*query, "--shared", url, "--archive", archive) for query in queries] == here
    assert changes(here[0][1]) == [("THEIRS", "FAIL", "PASS")]


def dies_on_c(run_id):
    if run_id == "c":
        os._exit(9)
    return ReplayResult(run_id)


def test_a_run_that_kills_its_process_is_reported_and_the_rest_go_on():
    findings = list(replay_workers.in_processes(dies_on_c, "cab", 2))
    assert [each and each.outcome for each in findings] == [None, "a", "b"]


def test_ctrl_c_while_a_worker_starts_is_left_to_the_parent(tmp_path):
    script = tmp_path / "replaying.py"
    script.write_text(
        "import signal\n"
        "if __name__ == '__main__':\n"
        "    from rig.workers import in_processes\n"
        "    print(*in_processes(str.upper, 'ab', 2))\n"
        "else:\n"
        "    signal.raise_signal(signal.SIGINT)\n",
        encoding="utf-8",
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120, check=False)
    assert (done.stdout, done.stderr) == ("A B\n", "")


def test_a_store_that_fails_midway_leaves_the_rest_not_judged(store, replayed, monkeypatch):
    def first_only(judge, run_ids, _):
        yield judge(run_ids[0])
        yield replace(judge, folder=store.folder / "unmounted")(run_ids[1])

    monkeypatch.setattr(replay_workers, "in_processes", first_only)
    status, report = replayed("--all")
    assert (status, len(report["changed"]), len(report["not_judged"]), report["unchanged"]) == (3, 1, 2, 0)
    with pytest.raises(StoreError, match="Install 0 on them all"):
        replace(Replayer.of(store.folder, None, None), release="0")("any")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ((), "either"),
        (("",), "no run"),
        (("26", "--serial", "GOOD"), "either"),
        (("26", "--jobs", "2"), "many runs"),
        (("--serial", "NOBODY"), "No runs match"),
        (("--all", "--jobs", "0"), "1 or more"),
        (("--all", "--archive", "."), "together"),
        (("--all", "--cluster", ""), "tcp://HOST:PORT"),
    ],
)
def test_bad_requests_are_status_2(options, words, store, looprig):
    status, out, err = looprig("replay", *options)
    assert (status, out, words in err) == (2, "", True)


def test_an_absent_cluster_or_dask_is_explained(store, looprig, monkeypatch):
    require("distributed")
    monkeypatch.setattr(replay_workers, "CONNECT_WAIT_S", 0.3)
    options = ("replay", "--all", "--cluster", f"tcp://127.0.0.1:{free_port()}")
    status, _, err = looprig(*options)
    assert (status, "scheduler is running" in err) == (3, True)
    monkeypatch.setitem(sys.modules, "distributed", None)
    status, _, err = looprig(*options)
    assert (status, "`dask` extra" in err) == (2, True)


# Left to itself, each node also serves HTTP on every interface.
NODE = """
import asyncio, sys, distributed
async def serve(port, name=None):
    where = dict(host="127.0.0.1", dashboard=False, dashboard_address="127.0.0.1:0")
    if name:
        node = distributed.Worker(f"tcp://127.0.0.1:{port}", nthreads=1, name=name, **where)
    else:
        node = distributed.Scheduler(port=int(port), **where)
    async with node:
        await node.finished()
asyncio.run(serve(*sys.argv[1:]))
"""


@contextmanager
def cluster(folder):
    """A scheduler and two workers, each in a process. Gives a client and the processes by name."""
    distributed, port, nodes = require("distributed"), free_port(), {}
    with ExitStack() as stack:
        for name in ("scheduler", "a", "b"):
            command = [sys.executable, "-c", NODE, str(port), *[name] * (name != "scheduler")]
            settings = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(folder)}
            nodes[name] = stack.enter_context(subprocess.Popen(command, env=settings))
            stack.callback(nodes[name].kill)
        client = stack.enter_context(distributed.Client(f"tcp://127.0.0.1:{port}", timeout=120))
        client.wait_for_workers(2, timeout=120)
        yield client, nodes


def test_a_cluster_gives_the_local_verdicts_even_when_a_worker_is_killed(
    store, replayed, looprig, tmp_path, monkeypatch
):
    psutil = require("psutil")
    for number in range(9):
        last = again(store, ("GOOD", "NEAR", "FAR")[number % 3], f"SN-{number}")
    damage(store, last)
    local = replayed("--all", "--jobs", 1)
    assert (local[0], len(local[1]["changed"]), local[1]["unchanged"]) == (4, 7, 4)
    with cluster(tmp_path) as (client, nodes), ThreadPoolExecutor(1) as beside:
        sockets = [each for node in nodes.values() for each in psutil.Process(node.pid).net_connections()]
        assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}
        options = ("--all", "--cluster", client.scheduler.address)
        assert replayed(*options) == local

        # Frozen, worker "a" can't finish what it is given before it is killed.
        workers = client.scheduler_info()["workers"]
        (victim,) = (address for address, each in workers.items() if each["name"] == "a")
        psutil.Process(nodes["a"].pid).suspend()
        replaying = beside.submit(replayed, *options)
        while not client.processing()[victim]:
            assert not replaying.done()
            time.sleep(0.02)
        nodes["a"].kill()
        assert replaying.result() == local

        nodes["b"].kill()
        monkeypatch.setattr(replay_workers, "WORKER_WAIT_S", 1.0)
        status, _, err = looprig("replay", *options)
        assert (status, "no workers" in err) == (3, True)
