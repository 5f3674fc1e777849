"""Where a run takes place."""

import socket
from datetime import datetime

from reports.record import Site
from rig.bench.file import BenchFile


def site_of(config: BenchFile | None = None) -> Site:
    """What the bench file says, with this computer's present time zone."""
    stated = config.site.model_dump() | {"logo": config.logo} if config else {"station": socket.gethostname()}
    now = datetime.now().astimezone()
    name, offset = now.tzname() or "", now.utcoffset()
    is_short = name.isascii() and name.isalpha() and len(name) <= 5  # Windows gives a phrase instead
    if not offset:
        return Site(**stated)
    return Site(**stated, zone=name if is_short else "", utc_offset_s=int(offset.total_seconds()))
