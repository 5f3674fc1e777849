import threading

from playwright.sync_api import expect

from procedures.acquisition.events import RunObserver
from procedures.framework.plan import load_plan
from reports import calibrations
from reports.store import Store
from rig.run.calibration import Calibrator
from rig.run.runner import Unattended
from rig.simulation.emulation import Emulation


def test_an_operator_checks_a_barred_rig_and_sees_its_control_chart(site, screen):
    page = screen(path="/bench/calibration")
    expect(page.locator("main")).to_contain_text("assume free space")
    with Store(site.data) as store:
        rig = Calibrator(Emulation(3), store, Unattended(), threading.Event(), RunObserver())
        made = rig.calibrate(load_plan("phase-reversal"))
    failed = calibrations.Check(
        rig=made.rig, calibration=1, time=made.time, by="", problem="A <lead> was off."
    )
    calibrations.add(site.data, failed)
    page.goto(f"{site.url}/bench")
    page.click("#calibration")
    expect(page.locator("#barred")).to_contain_text("A <lead> was off.")
    expect(page.locator("#connections")).to_contain_text("amplifier of input 0")
    page.click("#check")
    expect(page.locator("#last-check")).to_contain_text("Operator 1")
    expect(page.locator("#barred")).to_have_count(0)
    expect(page.locator(".plots img")).to_have_count(6)
