"""Run looprig from this checkout on a machine that has only Python.

    python bootstrap.py looprig ARGUMENTS...   the looprig command
    python bootstrap.py test ARGUMENTS...      the tests; the arguments go to pytest
    python bootstrap.py TOOL ARGUMENTS...      ruff, mypy, lint-imports or python, with the development tools

The first call makes the environment in .venv, with the versions in constraints.txt.
"""

import hashlib
import os
import signal
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PROGRAMS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")
TOOLS = ("looprig", "test", "ruff", "mypy", "lint-imports", "python")


def prepare(extras: str) -> None:
    """Install, unless the environment already holds this much of these very requirements."""
    wanted = b"".join((ROOT / name).read_bytes() for name in ("pyproject.toml", "constraints.txt"))
    digest = hashlib.sha256(wanted + bytes(ROOT)).hexdigest()
    stamp = ENVIRONMENT / "installed.txt"
    if stamp.is_file() and stamp.read_text(encoding="ascii") in (digest + extras, digest + "[dev]"):
        return
    print(f"Setting up {ENVIRONMENT}. This takes a minute or two, once.", file=sys.stderr)
    install = [
        "-m",
        "pip",
        "install",
        "--quiet",
        "--constraint",
        "constraints.txt",
        "--editable",
        f".{extras}",
    ]
    try:
        if not any(PROGRAMS.glob("pip*")):
            venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
        subprocess.run([str(PROGRAMS / "python"), *install], cwd=ROOT, stdout=sys.stderr, check=True)
    except (OSError, subprocess.CalledProcessError):
        fail(f"The set-up failed, as shown above. Check the network, or delete {ENVIRONMENT}, and try again.")
    stamp.write_text(digest + extras, encoding="ascii")


def fail(message: str) -> None:
    print(message, file=sys.stderr)
    sys.exit(2)


def main() -> None:
    if not (3, 11) <= sys.version_info[:2] <= (3, 13):
        fail(f"looprig needs Python 3.11, 3.12 or 3.13, and this is {sys.version.split()[0]}.")
    if len(sys.argv) < 2 or sys.argv[1] not in TOOLS:
        fail(str(__doc__))
    tool, *arguments = sys.argv[1:]
    prepare("" if tool == "looprig" else "[dev]")
    if tool == "test":
        os.chdir(ROOT)
        workers = min(
            4, (os.cpu_count() or 1) + 1
        )  # one more than the cores, since many tests wait on timeouts
        tool, arguments = "pytest", [f"--numprocesses={workers}", "--dist=worksteal", *arguments]
    command = [str(PROGRAMS / tool), *arguments]
    if os.name == "nt":
        signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is the child's to handle
        sys.exit(subprocess.call(command))
    os.execv(command[0], command)


if __name__ == "__main__":
    main()
