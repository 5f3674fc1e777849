"""The station's three targets: live updates, pages over a large store, and memory over many runs.

    python benchmarks/station.py live      from the run's thread to the browser's next frame
    python benchmarks/station.py pages     [--runs 100000] [--keep DIR]
    python benchmarks/station.py memory    [--runs 200]

`live` needs Chromium on the PATH. Its peer is a page that asks the same station for the run once a second,
as a panel without a feed would. The peer of `pages` is in benchmarks/history.py.
"""

import argparse
import os
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.append(str(Path(__file__).resolve().parents[1]))

import history
import numpy as np
import psutil

from reports.store import Store
from tests.station.driving import CHROMIUM_FLAGS, PASSWORD, Site, begin, ended, find_chromium

# Each update is timed two frames after the page has taken it in: by then the first has been painted.
_PROBE = """async () => {
    const { on, state } = await import("/static/link.js");
    window.seen = { feed: [], peer: [] };
    const painted = (list, mark) =>
        requestAnimationFrame(() => requestAnimationFrame(() => list.push([mark, Date.now()])));
    on(["carriage"], () => state.carriage && painted(seen.feed, state.carriage.number));
    setInterval(async () => {
        if (state.run && (await fetch(`/api/runs/${state.run.run_id}`)).ok) painted(seen.peer, Date.now());
    }, 1000);
}"""


def _report(label: str, delays_ms: np.ndarray) -> None:
    median, most, worst = np.percentile(delays_ms, [50, 99, 100])
    print(
        f"{label:<24}{delays_ms.size:6} updates   median {median:5.0f}   99 % {most:5.0f}   worst {worst:5.0f} ms"
    )


def live(site: Site, plan: str) -> None:
    from playwright.sync_api import sync_playwright

    site.start(pace=1.0).station.accounts.add_user("Operator 1", ["operator"], PASSWORD)
    feed, published_ms = site.station.feed, []
    publish = feed.publish

    def numbered(**parts) -> None:
        if parts.get("carriage"):
            parts["carriage"] = parts["carriage"] | {"number": len(published_ms)}
            published_ms.append(time.time() * 1e3)
        publish(**parts)

    feed.publish = numbered
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=find_chromium(), args=CHROMIUM_FLAGS)
        page = browser.new_page(viewport={"width": 1024, "height": 600})
        name, value = site.cookie("Operator 1")
        page.context.add_cookies([{"name": name, "value": value, "url": site.url}])
        page.goto(site.url)
        page.evaluate(_PROBE)
        run = begin(client := site.system(), plan)
        while feed.get("run"):
            time.sleep(0.5)
        time.sleep(1.5)
        seen = page.evaluate("seen")
    print(f"Plan {plan} in real time, {ended(client, run)['outcome']}; the target is 200 ms")
    # An update that a newer one overtook counts as shown when that one was.
    published = np.array(published_ms)
    for label, rows, marks in (
        ("Live feed", seen["feed"], np.arange(published.size)),
        ("Peer: polling", seen["peer"], published),
    ):
        reached, painted_ms = np.array(rows).T
        first = np.searchsorted(reached, marks)
        shown = first < reached.size
        _report(label, painted_ms[first[shown]] - published[shown])


def pages(site: Site, runs: int) -> None:
    names = [f"measurement_{index:02}_max_mm" for index in range(90)]
    record = history.one_record(names)
    with Store(site.data) as store:
        if not store.count():
            history.fill(store, runs, names)
        store.begin(record.model_copy(update={"outcome": None}))
        store.finish(record)
        count = store.count()
    accounts = site.start().station.accounts
    if not accounts.users():
        accounts.add_user("Operator 1", ["operator"], PASSWORD)
    client = site.client("Operator 1")
    print(f"{count} runs of {len(names)} measurements; the target is 1 s. Seconds for the whole request:")
    print(f"{'':<52}{'first: wall':>12}{'next 3: wall':>14}{'CPU':>7}")
    for path in (
        "/history",
        f"/history?page={max(1, count // 50)}",
        "/history?serial=00123",
        "/history?outcome=FAIL&plan=acceptance",
        "/history?outcome=ABORTED",
        f"/runs/{record.run_id}",
        "/api/runs",
        "/quality",
        f"/quality?name={names[0]}",
    ):
        times = []
        for _ in range(4):
            wall, cpu = time.perf_counter(), time.process_time()
            client.get(path).raise_for_status()
            times.append((time.perf_counter() - wall, time.process_time() - cpu))
        wall, cpu = np.median(times[1:], axis=0)
        print(f"{path[:50]:<52}{times[0][0]:12.2f}{wall:14.2f}{cpu:7.2f}")


def memory(site: Site, runs: int) -> None:
    """Each run is a real one: emulated instruments, a follower on the feed, and a signed certificate."""
    client, process, sizes_mb = site.start().system(), psutil.Process(), []
    for number in range(1, runs + 1):
        run = begin(client, "short", f"SN-{number}")
        client.get(f"{run}/events").raise_for_status()
        outcome = ended(client, run)["outcome"]
        sizes_mb.append(process.memory_info().rss / 1e6)
        if number % max(1, runs // 10) == 0 or outcome != "PASS":
            handles = process.num_handles() if os.name == "nt" else process.num_fds()
            print(
                f"run {number:4} {outcome}: {sizes_mb[-1]:6.1f} MB, {process.num_threads()} threads, {handles} handles",
                flush=True,
            )
    settled = sizes_mb[runs // 4 :]
    print(
        f"Growth after the first quarter: {np.polyfit(range(len(settled)), settled, 1)[0] * 1e3:+.0f} kB a run"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("target", choices=("live", "pages", "memory"))
    parser.add_argument("--runs", type=int)
    parser.add_argument("--plan", default="phase-reversal", help="for live")
    parser.add_argument(
        "--keep", type=Path, metavar="DIR", help="for pages: build the store here, or reuse it"
    )
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, closing(Site(options.keep or Path(scratch))) as site:
        if options.target == "live":
            live(site, options.plan)
        elif options.target == "pages":
            pages(site, options.runs or 100_000)
        else:
            memory(site, options.runs or 200)


if __name__ == "__main__":
    main()
