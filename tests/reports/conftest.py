import shutil

import pytest

from reports.store import Store


@pytest.fixture(scope="session")
def empty_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("empty")
    Store(folder).close()
    return folder


@pytest.fixture
def store(tmp_path, empty_folder):
    with Store(shutil.copytree(empty_folder, tmp_path / "data")) as opened:
        yield opened


@pytest.fixture
def looprig(capsys):
    """Run the command line in this process, and give its status, output and errors."""
    from rig.cli import main

    def run(*arguments):
        try:
            status = main([str(each) for each in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
