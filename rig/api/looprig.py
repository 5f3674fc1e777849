"""looprig's Python API. This file is installed as `looprig/__init__.py`, and `rig.api` holds the code."""

from rig.api import *  # noqa: F403
from rig.api import __all__ as __all__
