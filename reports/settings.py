"""A data folder's rules, which hold for the station and the command line alike."""

from pathlib import Path
from typing import Literal
from urllib.parse import urlsplit

from pydantic import BaseModel, ConfigDict, ValidationError

from reports import changes, disk
from reports.errors import NotUsable, StoreError

FILE = "control.json"


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    format: Literal[1] = 1
    released_only: bool = False
    timestamp_url: str = ""  # of an RFC 3161 authority


def read(folder: Path) -> Settings:
    """A damaged file is an error, so that it can never switch a rule off."""
    try:
        return Settings.model_validate_json((folder / FILE).read_bytes())
    except FileNotFoundError:
        return Settings()
    except (OSError, ValidationError):
        raise StoreError(
            f"{folder / FILE} can't be read. Take it from a backup, or remove it and use "
            "`looprig plan require-release` and `looprig certificate timestamps` again."
        ) from None


def require_release(folder: Path, required: bool, *, by: str = "") -> None:
    action = "only released plans may run" if required else "any plan may run"
    _write(folder, read(folder).model_copy(update={"released_only": required}), action, by)


def use_timestamps(folder: Path, url: str, *, by: str = "") -> None:
    """An empty `url` switches them off."""
    try:
        parts = urlsplit(url)
        usable = (
            parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and not parts.username
        )
    except ValueError:
        usable = False
    if url and not (usable and url.isascii() and url.isprintable() and " " not in url and len(url) <= 500):
        raise NotUsable(
            "Give the timestamp authority's address as http://HOST/PATH or https://HOST/PATH, with no password."
        )
    action = f"timestamps come from {url}" if url else "no timestamps"
    _write(folder, read(folder).model_copy(update={"timestamp_url": url}), action, by)


def _write(folder: Path, settings: Settings, action: str, by: str) -> None:
    changes.note(folder, "store", "rules", action, by=by)
    with disk.saving("the rules", folder / FILE), disk.replacing(folder / FILE) as scratch:
        scratch.write_text(settings.model_dump_json(), encoding="utf-8")
