import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("looprig", derandomize=True, database=None, deadline=None, max_examples=50)
settings.load_profile("looprig")


@pytest.fixture(scope="session")
def shared():
    """The folder of public reference files beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the reference files in ../shared are absent")
    return folder


@pytest.fixture(scope="session", autouse=True)
def _own_bench_marks(tmp_path_factory):
    """A bench that a test leaves unsafe must not be remembered against the next user of its port."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PROGRAMDATA", str(tmp_path_factory.mktemp("common")))
        yield


@pytest.fixture
def store(tmp_path):
    from reports.store import Store

    with Store(tmp_path / "data") as opened:
        yield opened


@pytest.fixture
def run_plan(store, tmp_path):
    """Run a plan on the emulated bench and return its record.

    `plan` is a built-in name, a path, or the text of a plan file; `defects` are NAME or NAME=SIZE.
    """
    from procedures.framework.plan import load_plan
    from reports.record import Job
    from rig.run.runner import Request, run
    from rig.simulation.emulation import Emulation, parse_defects

    def run_plan(plan, *defects, seed=1, rig_faults=(), **options):
        if "\n" in str(plan):
            path = tmp_path / "plan.toml"
            path.write_text(plan, encoding="utf-8")
            plan = path
        bench = Emulation(seed, parse_defects(defects), tuple(rig_faults))
        options = {"certify": False, "keep_raw": False, **options}
        return run(Request(load_plan(str(plan)), Job(serial="T-1"), bench, **options), store).record

    return run_plan


@pytest.fixture
def looprig(tmp_path, capsys):
    """Call the command line in this process. Returns its status, standard output and standard error."""
    from rig.cli import main

    def looprig(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as exit:
            status = exit.code
        return status, *capsys.readouterr()

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LOOPRIG_DATA", str(tmp_path / "data"))
        yield looprig
