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
