"""`Listen` under its released name. New code imports it from `looprig`."""

from procedures.acquisition.recorder import Listen

__all__ = ["Listen"]
