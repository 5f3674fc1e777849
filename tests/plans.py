"""Small plans and bench files that several tests share."""

import json

QUICK = """
format = 1
name = "quick"
extends = "phase-reversal"
[procedures.phase-reversal]
gaps_mm = [15]
speed_m_s = 1.0
"""


def write_bench(path, config, **changes):
    """Write an emulated bench's file. `changes` maps a table's name to the keys to replace in it."""
    lines = ["format = 1"]
    for table, values in config.model_dump(mode="json", exclude={"format"}, exclude_defaults=True).items():
        lines.append(f"[{table}]")
        lines += [f"{key} = {json.dumps(value)}" for key, value in (values | changes.pop(table, {})).items()]
    for table, values in changes.items():
        lines += [f"[{table}]", *(f"{key} = {json.dumps(value)}" for key, value in values.items())]
    path.write_text("\n".join(lines), encoding="utf-8")
    return path


def is_safe(bench):
    """Outputs off, relays released and the carriage at rest, as the twin sees them."""
    import numpy as np

    world = bench.world
    with world.lock:
        world.advance(0.01)
        x_mm, z_mm = bench.stage.axes_mm(world.now_s + np.array([0.0, 5.0]))
        return (
            not bench.generator.playing(1)
            and not bench.generator.playing(2)
            and not any(world.relay_contact(relay) for relay in range(24))
            and np.ptp(x_mm) == np.ptp(z_mm) == 0
        )
