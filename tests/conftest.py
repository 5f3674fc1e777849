from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("looprig", derandomize=True, database=None, deadline=None, max_examples=50)
settings.load_profile("looprig")


@pytest.fixture(scope="session")
def shared():
    """The folder of public reference files beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the reference files in ../shared are absent")
    return folder
