"""The station on a bench file, with the emulators outside it so that their state can be seen."""

import re
import signal
import socket
import subprocess
import sys
from datetime import UTC, date, datetime, timedelta

import httpx
import pytest

from reports.store import Store
from rig.bench.connection import taken
from rig.bench.lock import UnsafeMark
from rig.simulation.emulated_bench import EmulatedBench
from rig.simulation.emulation import Emulation
from rig.station import manual
from rig.station.accounts import Accounts
from tests.reports.samples import finished, keep, opening
from tests.station.driving import begin, ended, until


def write_bench(path, config, **changes):
    lines = ["format = 1"]
    for table in ("generator", "daq", "carriage", "emulator"):
        fields = getattr(config, table).model_dump(exclude_none=True) | changes.get(table, {})
        lines += [
            f"[{table}]",
            *(
                f"{k} = {str(v).lower() if isinstance(v, date | bool) else repr(v)}"
                for k, v in fields.items()
            ),
        ]
    path.write_text("\n".join(lines), encoding="utf-8")


@pytest.fixture
def bench(tmp_path):
    with EmulatedBench(Emulation(pace=5)) as bench:
        bench.file = tmp_path / "bench.toml"
        write_bench(bench.file, bench.config)
        yield bench


def is_live(bench):
    return bool(bench.generator.playing(1)), bench.world.relay_contact(3)


def order(site, client, path, **body):
    reply = client.post(f"/bench/{path}", json=body)
    until(lambda: site.station.feed.get("manual")["doing"] == "")
    return reply


def notices(site, client):
    client.get("/").raise_for_status()
    return " ".join(each["text"] for each in site.station.feed.get("notices"))


def energise(site, bench):
    engineer = site.start(bench=bench.file).client("Engineer 1")
    order(site, engineer, "take", name="short").raise_for_status()
    order(site, engineer, "switch", relay=3, energised=True).raise_for_status()
    order(site, engineer, "play", frequency_hz=30e3, amplitude_v=2).raise_for_status()
    assert is_live(bench) == (True, True)
    return engineer


@pytest.mark.parametrize("ending", ["stop", "shutdown", "UNSEEN_S", "IDLE_S"])
def test_manual_control_ends_with_the_bench_safe(bench, site, monkeypatch, ending):
    energise(site, bench)
    if ending == "stop":
        site.client("Operator 1").post("/bench/release").raise_for_status()
    elif ending == "shutdown":
        site.stop()
    else:
        monkeypatch.setattr(manual, ending, 0.1)
    assert not until(lambda: site.station.feed.get("manual_ended"))["bad"]
    assert is_live(bench) == (False, False)


def test_a_bench_left_unsafe_is_announced_until_it_answers_again(bench, site):
    write_bench(bench.file, bench.config, generator={"timeout_s": 0.5}, daq={"timeout_s": 1.0})
    engineer, feed = energise(site, bench), site.station.feed
    with bench.world.lock:  # every emulator hangs
        assert "does not answer" in until(lambda: feed.get("unsafe"))
        assert feed.get("manual") is not None  # the warning came before the end
        until(lambda: feed.get("manual_ended"))
    assert feed.get("unsafe").startswith("THE BENCH MAY NOT BE SAFE.")
    write_bench(bench.file, bench.config)
    feed = site.start(bench=bench.file).station.feed
    assert feed.get("unsafe").startswith("THE BENCH MAY NOT BE SAFE.")
    begin(engineer)
    assert feed.get("unsafe") is None
    assert is_live(bench) == (False, False)


def test_the_warning_follows_what_other_commands_do_to_the_bench(bench, site, looprig):
    feed = site.start(bench=bench.file).station.feed
    UnsafeMark(bench.config).set()
    assert "MAY NOT BE SAFE" in until(lambda: feed.get("unsafe"))
    assert looprig("doctor", "--bench", bench.file)[0] == 0
    until(lambda: feed.get("unsafe") is None)


def test_a_bench_out_of_reach_after_a_power_cut_is_announced(bench, site):
    config = bench.config.model_dump(mode="json")
    with socket.socket() as dead, Store(site.data) as store:
        dead.bind(("127.0.0.1", 0))
        config["generator"]["address"] = f"TCPIP::127.0.0.1::{dead.getsockname()[1]}::SOCKET"
        store.begin(opening(finished(bench=config)))
        feed = site.start(bench=bench.file).station.feed
    assert feed.get("verdict")["outcome"] == "ABORTED"
    assert feed.get("unsafe").startswith("THE BENCH MAY NOT BE SAFE.")


def test_manual_control_and_runs_exclude_each_other_and_limits_hold(bench, site):
    engineer, feed = energise(site, bench), site.station.feed
    assert (
        "manual control"
        in engineer.post("/api/runs", json={"serial": "A", "plan": "visual"}).json()["detail"]
    )
    assert order(site, engineer, "move", gap_mm=20).status_code == 409  # not homed
    order(site, engineer, "home")
    order(site, engineer, "move", gap_mm=1)
    assert feed.get("manual")["problem"] == "The gap must stay from 5 to 59 mm."
    order(site, engineer, "play", frequency_hz=30e3, amplitude_v=50)
    assert (feed.get("manual")["carriage"]["gap_mm"], feed.get("manual")["tone"]) == (59, [30e3, 2])
    engineer.post("/bench/release")
    until(lambda: feed.get("manual_ended"))
    begin(engineer)
    assert engineer.post("/bench/take", json={"name": "short"}).status_code == 409
    assert engineer.post("/bench/training", json={"defect": "open-line"}).status_code == 409


def test_a_clock_behind_the_newest_run_is_announced(bench, site):
    client = site.start(bench=bench.file).client("Operator 1")
    keep(site.station.store, started=datetime.now(UTC) + timedelta(400))
    page = notices(site, client)
    assert ("CALIBRATION IS OVERDUE" in page, "--clock-is-right" in page) == (True, True)


def test_calibration_is_announced_and_then_enforced_without_a_restart(bench, site):
    client = site.start(bench=bench.file).client("Operator 1")
    assert notices(site, client) == ""
    write_bench(bench.file, bench.config, daq={"calibration_due": date.today() + timedelta(9)})
    assert "Calibration is due: DAQ" in notices(site, client)
    write_bench(bench.file, bench.config, daq={"calibration_due": date.today() - timedelta(1)})
    run = ended(client, begin(client, "short"))
    assert (run["outcome"], "calibration ran out" in run["message"]) == ("ERROR", True)
    assert "calibration ran out" in site.station.feed.get("health")["problems"][0]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send these signals to one process")
@pytest.mark.parametrize("signals", [[signal.SIGTERM], [signal.SIGINT] * 3])
def test_a_signal_aborts_the_run_and_leaves_the_bench_safe(bench, new_site, signals):
    token = Accounts(new_site.data).add_token("MES")
    command = ["station", "--port", "0", "--bench", bench.file, "--data", new_site.data]
    with subprocess.Popen(
        [sys.executable, "-m", "rig", *command], stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            url = re.search(r"http://127\.0\.0\.1:\d+", process.stdout.readline())[0]
            assert "one-time link" in process.stdout.readline()
            headers = {"Authorization": f"Bearer {token}"}
            with httpx.Client(base_url=url, headers=headers, timeout=60, trust_env=False) as client:
                run = begin(client, "phase-reversal")
                until(lambda: (client.get(run).json()["progress"] or {}).get("stage") == "Sweeps")
                until(lambda: is_live(bench)[0])
            for number in signals:
                process.send_signal(number)
            assert process.wait(60) == 0
        finally:
            process.kill()
    assert is_live(bench) == (False, False)
    with Store(new_site.data) as store:
        assert [run.outcome for run in store.runs()] == ["ABORTED"]


def test_the_command_says_what_stops_it_from_starting(looprig, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for arguments, why in (
            (["--port", taken.getsockname()[1]], "another --port"),
            (["--port", "70000"], "0 to 65535"),
            (["--port", 0, "--plan", tmp_path / "none.toml"], "no such file"),
            (["--port", 0, "--bench", tmp_path / "none.toml"], "no such file"),
            (["--port", 0, "--tls-certificate", tmp_path / "none.pem"], "none.pem"),
        ):
            status, _, said = looprig("station", *arguments)
            assert (status, why in said) == (2, True), said


def test_off_is_obeyed_during_a_move(bench, site):
    engineer, feed = energise(site, bench), site.station.feed
    order(site, engineer, "home")
    engineer.post("/bench/move", json={"position_mm": 0}).raise_for_status()
    engineer.post("/bench/play", json={"frequency_hz": 1e3, "amplitude_v": 0}).raise_for_status()
    assert until(lambda: (now := feed.get("manual"))["tone"] is None and now)["doing"] == "Moving"
    assert is_live(bench) == (False, True)


def test_a_spectrum_is_taken_down_while_the_instruments_hang(bench, site, monkeypatch):
    monkeypatch.setattr(manual, "STALE_S", 0.5)
    energise(site, bench)
    feed = site.station.feed
    until(lambda: feed.get("spectrum"))
    with bench.world.lock:
        until(lambda: feed.get("spectrum") is None)
        assert feed.get("manual") is not None


def test_a_bench_that_another_command_holds_is_neither_off_nor_silent(bench, site):
    engineer, feed = energise(site, bench), site.station.feed
    engineer.post("/bench/release")
    until(lambda: feed.get("manual_ended"))
    with taken(bench.config, guarded=False):
        until(lambda: feed.get("manual_ended") is None)
        assert "in use" in ended(engineer, begin(engineer))["message"]
    assert (len(feed.get("health")["instruments"]), feed.get("health")["problems"]) == (4, [])
