"""Laying a run over a golden unit at the station."""

from reports.record import Job
from tests.reports.samples import keep
from tests.station.driving import USERS


def test_a_run_is_laid_over_the_golden_unit_or_a_named_run(site):
    store, client = site.station.store, site.client(next(iter(USERS)))
    keep(store, "SN-1", run_id="first")
    assert "Lay over" in client.get("/runs/first").text
    assert client.get("/runs/first/overlay").status_code == 422
    keep(store, job=Job(serial="GOLD-1", reference_unit=True), run_id="gold")
    assert "GOLD-1" in client.get("/runs/first/overlay?other=").text
    assert "SN-1" in client.get("/runs/gold/overlay?other=first").text
    assert client.get("/runs/first/overlay/gold/0").text.startswith("<svg")
    assert client.get("/runs/first/overlay/gold/99").status_code == 404
