"""Install this checkout under Windows Python in Wine, and try `acceptance`, `verify` and the station there.

    python benchmarks/windows.py CACHE [--plan acceptance]

Needs an x86-64 Linux with `wine`, `micromamba` and binutils' `ld`. CACHE keeps Windows Python, the libraries
and Wine's own files between calls; looprig is built and installed afresh each time. The exit status is 0 only
if every step holds. What each command printed is left in CACHE/work.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import threading
import time
import urllib.request
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
PYTHON = "3.11"
STEP_S = 1800  # the longest that any one step may take
SERIAL = "WINE-1"
# Wine 8 lacks this library, from which the extensions written in Rust take their random numbers.
BCRYPT_PRIMITIVES = "LIBRARY bcryptprimitives.dll\nEXPORTS\nProcessPrng = advapi32.SystemFunction036\n"


def require(holds: object, otherwise: str) -> None:
    if not holds:
        sys.exit(f"FAILED: {otherwise}")


def call(*command: str | Path, env: dict[str, str] | None = None) -> None:
    words = [str(word) for word in command]
    require(subprocess.run(words, env=env, timeout=STEP_S).returncode == 0, " ".join(words))


class Windows:
    """A Windows Python in a Wine prefix of its own, both inside the cache folder."""

    def __init__(self, cache: Path) -> None:
        self.cache, self.prefix, self.work = cache, cache / "python", cache / "work"
        self.environment = {
            k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "LOOPRIG"))
        } | {
            "WINEPREFIX": str(cache / "wine"),
            "WINEDEBUG": "-all",
            "WINEDLLOVERRIDES": "ucrtbase=n,b;mscoree,mshtml=",
            "WINEPATH": f"Z:{self.prefix / 'Library' / 'bin'}",
            "LOOPRIG_DATA": f"Z:{self.work / 'data'}",
        }

    def install(self) -> None:
        uv, libraries = self.cache / "tools" / "bin" / "uv", self.prefix / "Lib" / "site-packages"
        create = ("micromamba", "create", "-qy", "-r", self.cache / "mamba", "-c", "conda-forge", "-p")
        if not (self.prefix / "python.exe").exists():
            call(*create, self.prefix, "--platform", "win-64", f"python={PYTHON}")
        if not uv.exists():
            call(*create, uv.parents[1], "uv")
        options = ("--quiet", "--python", sys.executable, "--cache-dir", self.cache / "uv")
        target = (
            "--python-platform",
            "x86_64-pc-windows-msvc",
            "--python-version",
            PYTHON,
            "--target",
            libraries,
        )
        wanted = ("-c", CHECKOUT / "constraints.txt", "-r", CHECKOUT / "pyproject.toml", "pip")
        call(uv, "pip", "install", *options, *target, *wanted)
        shutil.rmtree(self.work, ignore_errors=True)
        self.work.mkdir()
        self._fill_wines_gaps(libraries)
        call(uv, "build", *options, "--wheel", "--out-dir", self.work, CHECKOUT)
        wheel = next(self.work.glob("*.whl"))
        pip = ("-m", "pip", "--isolated", "install", "--no-index", "--no-deps", "--force-reinstall")
        self.output("pip", *pip, wheel.name, program="python.exe")

    def _fill_wines_gaps(self, libraries: Path) -> None:
        exports = self.work / "bcryptprimitives.def"
        exports.write_text(BCRYPT_PRIMITIVES)
        call("ld", "-m", "i386pep", "--dll", "-e", "0", "-o", self.prefix / "bcryptprimitives.dll", exports)
        # pyserial's list of COM ports needs calls that Wine lacks. pyvisa-py imports it; looprig never uses it.
        listing = libraries / "serial" / "tools" / "list_ports_windows.py"
        listing.unlink()
        listing.write_text("def comports(include_links=False):\n    return []\n")

    def start(self, name: str, *arguments: str, program: str = "Scripts/looprig.exe") -> subprocess.Popen:
        """Start a program with its output in `name`.out and `name`.err.

        Under Wine 8, Python cannot start on a Linux file as a standard stream, so each goes through a pipe.
        """
        process = subprocess.Popen(
            ["wine", str(self.prefix / program), *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            bufsize=0,
            cwd=self.work,
            env=self.environment,
        )
        process.stdin.close()
        for pipe, suffix in ((process.stderr, "err"), (process.stdout, "out")):
            file = (self.work / f"{name}.{suffix}").open("wb", buffering=0)
            self._copying = threading.Thread(target=shutil.copyfileobj, args=(pipe, file), daemon=True)
            self._copying.start()
        return process

    def printed(self, name: str) -> str:
        return (self.work / f"{name}.out").read_text(encoding="utf-8")

    def output(self, name: str, *arguments: str, status: int = 0, **program: str) -> str:
        began = time.monotonic()
        ended = self.start(name, *arguments, **program).wait(STEP_S)
        self._copying.join(10)  # of standard output, which a child process may hold open
        require(ended == status, f"{name} ended with status {ended}. See {self.work / name}.out and .err")
        print(f"{name:<10}status {ended} in {time.monotonic() - began:.0f} s", flush=True)
        return self.printed(name)

    def shut_down(self) -> None:
        """End whatever still runs in this prefix."""
        subprocess.run(["wineserver", "-k"], env=self.environment, check=False)


def run_and_verify(windows: Windows, plan: str) -> None:
    table = windows.output("run", "run", plan, "--serial", SERIAL)
    require("≤" in table and "\\u2264" not in table, "the redirected table does not show ≤ in UTF-8")
    certificates = list((windows.work / "data").rglob("*.pdf"))
    require(len(certificates) == 1, f"the run left {len(certificates)} certificates")
    facts = json.loads(windows.output("verify", "verify", f"Z:{certificates[0]}", "--json"))
    require(
        facts["valid"] and (facts["serial"], facts["outcome"]) == (SERIAL, "PASS"), f"verify said {facts}"
    )
    (windows.work / "changed.pdf").write_bytes(certificates[0].read_bytes() + b"% changed\n")
    refusal = windows.output("changed", "verify", "changed.pdf", status=1)
    require("REJECTED" in refusal, "verify did not reject a changed certificate")


def try_the_station(windows: Windows) -> None:
    """Fetch its first page, then run `phase-reversal` through its API and fetch the certificate."""
    token = windows.output("token", "token", "add", "wine").strip()
    began = time.monotonic()
    station = windows.start("station", "station", "--port", "0", "--pace", "0")

    def pause() -> None:
        in_time = time.monotonic() - began < STEP_S
        require(station.poll() is None and in_time, f"the station stopped or hung. See {windows.work}")
        time.sleep(1)

    while not (url := re.search(r"http://127\.0\.0\.1:\d+(?=\D)", windows.printed("station"))):
        pause()
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def fetch(path: str, body: dict[str, str] | None = None) -> bytes:
        headers = {"Authorization": f"Bearer {token}"} | (
            {"Content-Type": "application/json"} if body else {}
        )
        data = json.dumps(body).encode() if body else None
        with direct.open(urllib.request.Request(url[0] + path, data, headers), timeout=120) as reply:
            return reply.read()

    require(b"<html" in fetch("/"), "the station's first page is not HTML")
    run = json.loads(fetch("/api/runs", {"serial": "WINE-2", "plan": "phase-reversal"}))
    while run["outcome"] == "RUNNING":
        pause()
        run = json.loads(fetch(f"/api/runs/{run['run_id']}"))
    require(run["outcome"] == "PASS", f"the station's run ended {run['outcome']}: {run['message']}")
    require(fetch(f"/api/runs/{run['run_id']}/certificate").startswith(b"%PDF"), "the station gave no PDF")
    print(f"{'station':<10}a page, a PASS and its certificate in {time.monotonic() - began:.0f} s")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "cache", type=Path, metavar="CACHE", help="a folder for this script alone (about 2 GB)"
    )
    parser.add_argument("--plan", default="acceptance", help="a built-in plan (default: %(default)s)")
    options = parser.parse_args()
    missing = [tool for tool in ("wine", "wineserver", "micromamba", "ld") if not shutil.which(tool)]
    require(not missing, f"install {', '.join(missing)} first")
    cache = options.cache.resolve()
    cache.mkdir(parents=True, exist_ok=True)
    marker = cache / "looprig-windows-cache"
    require(marker.exists() or not any(cache.iterdir()), f"{cache} holds other files. Name a new folder")
    marker.touch()
    windows = Windows(cache)
    try:
        windows.install()
        run_and_verify(windows, options.plan)
        try_the_station(windows)
    finally:
        windows.shut_down()
    print("Every step held under Windows Python in Wine.")


if __name__ == "__main__":
    main()
