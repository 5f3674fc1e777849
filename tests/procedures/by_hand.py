"""Plans for the envelope's tests, and an emulated bench that is run as a real one, by an operator who reads."""

import json
import re
from dataclasses import replace

from fixtures.physics.pose import Pose
from procedures.framework.plan import load_plan
from reports.record import Job
from rig.run.runner import Request, run
from rig.simulation.emulated_bench import EmulatedBench
from rig.simulation.emulation import Emulation


def written(folder, system, keys, limits="", extends=None):
    path = folder / "plan.toml"
    head = f'format = 1\nname = "p"\nextends = {json.dumps(str(extends or system))}\n'
    path.write_text(f"{head}[procedures.{system}]\n{keys}\n[limits]\n{limits}\n", encoding="utf-8")
    return path


def run_by_hand(path, store, *, axis=True, set_pose=lambda pose: pose, slip_mm=0.0):
    """Returns the record and the questions. `set_pose` and `slip_mm` say how well the operator obeys."""
    plan, asked = load_plan(str(path)), []

    class Operator:
        pose = Pose()

        def ask(self, question, choices=()):
            asked.append(question)
            for key, pattern in (
                ("offset_mm", r"antennas (\S+) mm|Centre"),
                ("tilt_deg", r"antenna (\S+)°|Level"),
            ):
                if found := re.search(pattern, question):
                    self.pose = replace(self.pose, **{key: float(found[1] or 0)})
            bench.world.handling.by_hand = set_pose(self.pose)
            if found := re.search(r"to (\d+) ±|back to its datum", question):
                bench.world.handling.slid_m = (float(found[1]) + slip_mm) / 1e3 if found[1] else 0.0
            return "Ready"

    with EmulatedBench(Emulation()) as bench:
        bench.world.mount(plan.procedures[0].fixture)
        carriage = bench.config.carriage.model_copy(update={} if axis else {"home_offset_mm": None})
        config = bench.config.model_copy(update={"emulator": None, "carriage": carriage})
        request = Request(plan, Job(serial="T-1"), config, keep_raw=False, certify=False)
        return run(request, store, operator=Operator()).record, asked
