"""Checks of this computer. Our other packages are imported late, since they may be what is broken."""

import importlib.util
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from importlib.metadata import packages_distributions
from pathlib import Path

from reports.languages.fonts import FAMILY, font_files
from rig.commissioning.findings import Finding, problems_or

_PACKAGES = ("rig", "procedures", "instruments", "fixtures", "reports")
_AFRESH = "Install looprig alone in a new virtual environment."
_FREE_GB_MIN = 1.0


def check_install(data: Path, *, has_bench: bool) -> Iterator[Finding]:
    """With a bench file, opening its cards is the test of NI's driver."""
    yield _python()
    yield from _names()
    yield _data_folder(data)
    for subject, check in [("VISA", _visa), ("fonts", _fonts)] + [("NI driver", _ni_driver)] * (
        not has_bench
    ):
        try:
            yield check(subject)
        except (ImportError, OSError, ValueError) as error:
            yield Finding("problem", subject, f"A library cannot be loaded ({error}). {_AFRESH}")


def _python() -> Finding:
    version = ".".join(map(str, sys.version_info[:3]))
    if not (3, 11) <= sys.version_info[:2] <= (3, 13):
        return Finding("problem", "Python", f"{version} is not supported. Use Python 3.11, 3.12 or 3.13.")
    return Finding("ok", "Python", f"{version} at {sys.executable}")


def _names() -> list[Finding]:
    home, owners, problems = Path(__file__).resolve().parents[2], packages_distributions(), []
    for name in _PACKAGES:
        spec = importlib.util.find_spec(name)
        origin = Path(spec.origin).resolve() if spec and spec.origin else None
        if others := sorted(set(owners.get(name, ())) - {"looprig"}):
            problems.append(
                f"`{name}` is also a package of the distribution {' and '.join(others)}. {_AFRESH}"
            )
        elif origin is None:
            problems.append(f"The package `{name}` is missing or damaged. {_AFRESH}")
        elif origin.parent != home / name:
            problems.append(
                f"{origin} hides looprig's `{name}`. Rename it, or take its folder off PYTHONPATH."
            )
    return problems_or("packages", problems, "nothing else uses looprig's five package names")


def _data_folder(folder: Path) -> Finding:
    fix = "Name another with --data or LOOPRIG_DATA."
    try:
        nearest = next(each for each in (folder.absolute(), *folder.absolute().parents) if each.exists())
        with tempfile.TemporaryFile(dir=nearest) as probe:
            probe.write(b"looprig")
        free_gb = shutil.disk_usage(nearest).free / 1e9
    except (OSError, StopIteration) as error:
        reason = getattr(error, "strerror", "no such drive")
        return Finding("problem", "data folder", f"{folder} cannot be written ({reason}). {fix}")
    if free_gb < _FREE_GB_MIN:
        short = f"{folder} has only {free_gb:.2f} GB free, and a run's raw samples can fill that. {fix}"
        return Finding("problem", "data folder", short)
    with suppress(ImportError):
        from reports.disk import space_warning

        if warning := space_warning(nearest):
            return Finding("note", "data folder", warning)
    return Finding("ok", "data folder", f"{folder}, with {free_gb:.0f} GB free")


def _visa(subject: str) -> Finding:
    import pyvisa
    import serial

    pyvisa.ResourceManager("@py")
    return Finding(
        "ok", subject, f"pyvisa {pyvisa.__version__} with pyvisa-py, and pyserial {serial.VERSION}"
    )


def _fonts(subject: str) -> Finding:
    import matplotlib
    from matplotlib.ft2font import FT2Font

    for name in ("DejaVuSans.ttf", "DejaVuSans-Bold.ttf"):
        FT2Font(str(Path(matplotlib.get_data_path(), "fonts", "ttf", name)))
    for path in font_files():
        FT2Font(str(path))
    return Finding("ok", subject, f"DejaVu Sans, and {FAMILY} for Japanese")


def _ni_driver(subject: str) -> Finding:
    from nidaqmx.system import System

    from instruments.drivers.ni.link import DaqLink
    from instruments.errors import RigError

    try:
        version = DaqLink(None).call("Only for cards in this computer", lambda: System.local().driver_version)
    except RigError as error:
        return Finding("note", subject, str(error))
    return Finding("ok", subject, f"NI-DAQmx {'.'.join(map(str, version))}")
