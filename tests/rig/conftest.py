import pytest

from rig.simulation.emulated_bench import EmulatedBench
from rig.simulation.emulation import Emulation
from tests.plans import QUICK
from tests.postgres import postgres  # noqa: F401


@pytest.fixture
def quick(tmp_path):
    path = tmp_path / "quick.toml"
    path.write_text(QUICK, encoding="utf-8")
    return path


@pytest.fixture
def bench():
    """An emulated bench that outlives the runs on it, as a real one does."""
    with EmulatedBench(Emulation()) as emulated:
        yield emulated
