"""Downloading the files that a run's steps and phases attached to it."""

import base64
from urllib.parse import quote

from fastapi import APIRouter
from fastapi.responses import Response

from reports.phrases import say
from rig.station import views
from rig.station.errors import Refused
from rig.station.pages import Here
from rig.station.routes.filters import Searched, find_run

router = APIRouter()


@router.get("/runs/{run_id}/attachments/{number}")
def attachment(station: Here, run_id: str, number: int, filters: Searched) -> Response:
    """Always a download, whatever its type: an attached page must not run as one of the station's own."""
    store = filters.records(station)
    record = find_run(store, run_id)
    attached = views.attachments(record)
    if not 0 <= number < len(attached):
        raise Refused(say("Run {run_id} has no such attachment.", run_id=run_id), 404)
    _, name, entry = attached[number]
    content = (
        base64.b64decode(entry["data"])
        if "data" in entry
        else store.load_attachment(run_id, entry["stored_as"])
    )
    disposition = f"attachment; filename*=UTF-8''{quote(name, safe='', errors='replace')}"
    return Response(
        content, media_type="application/octet-stream", headers={"Content-Disposition": disposition}
    )
