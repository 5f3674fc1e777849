"""How often the first cause that a FAIL gives is the right one, for random units with one defect.

`make` tests units on the emulated bench and stores the runs. `score` replays them with today's rules.
"""

import argparse
import os
from collections import Counter
from pathlib import Path

SHORT_PLANS = Path(__file__).with_name("short_plans")
SIZES = (0.6, 1.8)  # times a defect's default size, drawn evenly in the logarithm


def right_causes():
    """For each defect of the twin: the cause that a repairer should be given, and words from its place or signs."""
    from procedures.diagnosis import address, block, phase_reversal, point_code, speed, three_wire
    from procedures.diagnosis import crossed_line as line

    return {
        "crossing-shift": (line.MISPLACED_CROSSING, "crossing 4"),
        "missing-crossing": (line.MISSING_CROSSING, "crossing 4"),
        "tilted-coil": (phase_reversal.TILTED_ANTENNA, "whole unit"),
        "shorted-turns": (line.SHORTED_TURNS, "whole unit"),
        "open-line": (line.BROKEN_LINE, ""),
        "unscreened-coil": (phase_reversal.OPEN_SCREEN, "whole unit"),
        "loose-antenna": (phase_reversal.LOOSE_ANTENNA, "whole unit"),
        "bad-contact": (phase_reversal.DROPOUT, " mm"),
        "faulty-crossing": (line.MISPLACED_CROSSING, "crossing 1 "),
        "speed-distance": (line.MISPLACED_CROSSING, "crossing 2"),
        "speed-missing-crossing": (line.MISSING_CROSSING, "crossing 2"),
        "speed-open-uncrossed": (line.BROKEN_LINE, "uncrossed"),
        "unlocked-carriers": (speed.UNLOCKED, ""),
        "distorting-transmitter": (speed.DISTORTION, ""),
        "speed-transmitter-gain": (speed.TRANSMITTER_GAIN, ""),
        "speed-inverted-alarm": (speed.ALARM_INVERTED, ""),
        "speed-deaf-receiver": (line.DEAF_RECEIVER, ""),
        "speed-noisy-receiver": (line.NOISY_RECEIVER, ""),
        "speed-clock-error": (speed.ALARM_THRESHOLD, ""),
        "speed-clock-mistrimmed": (speed.ALARM_THRESHOLD, ""),
        "speed-slow-receiver": (line.SLOW_RECEIVER, ""),
        "speed-long-pulse": (speed.LONG_PULSE, ""),
        "swapped-outer-wires": (three_wire.SWAPPED_WIRES, ""),
        "resistive-imbalance": (three_wire.BAD_JOINT, "wire 1."),
        "reactive-imbalance": (three_wire.SLACK, "wire 1'"),
        "open-centre-wire": (three_wire.BROKEN_WIRE, "wire 2"),
        "reversed-crossed-coil": (three_wire.REVERSED_COIL, "coil 6"),
        "coil-leakage": (three_wire.COIL_LEAKAGE, ""),
        "offset-coils": (three_wire.OFFSET_COILS, "whole unit"),
        "dead-fault-channel": (three_wire.DEAD_CHANNEL, "f01"),
        "low-fault-gain": (three_wire.FAULT_GAIN, ""),
        "detuned-resonator": (three_wire.DETUNED, "ground's channel for f2"),
        "weak-vehicle-gain": (three_wire.VEHICLE_GAIN, ""),
        "broad-link-filter": (three_wire.BROAD_LINK, ""),
        "howling-repeater": (three_wire.HOWL, ""),
        "stuck-switch-19": (three_wire.STUCK_SWITCH, ""),
        "stuck-output": (three_wire.STUCK_OUTPUT, "D41"),
        "dead-vehicle-output": (three_wire.STUCK_OUTPUT, "D03"),
        "slow-vehicle-outputs": (three_wire.SLOW_OUTPUTS, ""),
        "address-crossing-shift": (line.MISPLACED_CROSSING, ""),
        "address-missing-crossing": (line.MISSING_CROSSING, ""),
        "address-stray-twist": (line.STRAY_CROSSING, ""),
        "address-open-line": (line.BROKEN_LINE, ""),
        "comparison-reversed": (line.REVERSED_ANTENNA, "comparison"),
        "comparison-misplaced": (address.MISPLACED_ANTENNA, "comparison"),
        "auxiliary-shorted": (line.SHORTED_TURNS, "auxiliary"),
        "address-deaf-receiver": (line.DEAF_RECEIVER, ""),
        "address-noisy-receiver": (line.NOISY_RECEIVER, ""),
        "address-slow-receiver": (line.SLOW_RECEIVER, ""),
        "dead-register-stage": (address.STUCK_STAGE, "stage 5"),
        "open-gate-input": (address.OPEN_GATE_INPUT, "address a"),
        "code-crossing-shift": (line.MISPLACED_CROSSING, ""),
        "code-missing-crossing": (line.MISSING_CROSSING, ""),
        "code-section-shift": (line.SHIFTED_LINE, "whole unit"),
        "open-data-line": (line.BROKEN_LINE, "data line"),
        "noisy-data-link": (point_code.NOISY_LINK, ""),
        "code-receiver-mistrimmed": (point_code.MISTRIMMED, ""),
        "code-receiver-slow": (line.SLOW_RECEIVER, ""),
        "code-threshold-off": (point_code.THRESHOLD, ""),
        "code-output-stuck": (point_code.STUCK_BIT, "bit 2"),
        "data-demodulator-detuned": (point_code.DEMODULATOR, ""),
        "data-demodulator-slow": (point_code.SLOW_DATA, ""),
        "block-short-cable": (block.SHORT_CABLE, ""),
        "block-wrong-number": (block.WRONG_NUMBER, "block 2"),
        "block-weak-echo": (block.ECHO_LEVEL, "whole unit"),
        "block-deaf-receiver": (line.DEAF_RECEIVER, "block 2"),
        "block-stuck-switch": (block.STUCK_SWITCH, "block 2"),
        "block-slow-controller": (block.SLOW_CONTROLLER, ""),
        "block-early-release": (block.EARLY_RELEASE, ""),
        "block-no-supervision": (block.NO_SUPERVISION, ""),
        "block-power-up-glitch": (block.POWER_UP, ""),
        "block-lossy-cable": (block.LOSSY_CABLE, "block 2"),
        "block-narrow-slots": (block.WEAK_LEAKAGE, "block 2"),
        "block-covered-slot": (block.COVERED_SLOT, "block 2"),
        "block-bad-termination": (block.HYBRID, "block 2"),
        "block-unbalanced-hybrid": (block.HYBRID, "block 2"),
    }


def judged(defect, diagnoses):
    """Whether the first cause of a unit with this defect is "right", "not known" or "wrong"."""
    cause, words = right_causes()[defect]
    if not diagnoses or not diagnoses[0].cause:
        return "not known"
    return "right" if diagnoses[0].cause == cause.cause and words in diagnoses[0].description else "wrong"


def score(options):
    from procedures.framework.replay import replay
    from reports.store import Query, Store

    tallies = {name: Counter() for name in options.systems}
    with Store(options.data, create=False) as store:
        for run_id in store.run_ids(Query(outcome="FAIL")):
            stored = store.record(run_id)
            (system,), ((defect, size),) = stored.plan["procedures"], stored.emulation["defects"].items()
            if system in tallies:
                diagnoses = replay(store, run_id).diagnoses
                tallies[system][verdict := judged(defect, diagnoses)] += 1
                if verdict != "right":
                    print(
                        f"{verdict}: {run_id} {defect}={size}:", *(each.description for each in diagnoses[:1])
                    )
    print(f"{'system':16}{'right':>10}{'not known':>10}{'wrong':>10}")
    for system, tally in tallies.items():
        print(f"{system:16}{tally['right']:10}{tally['not known']:10}{tally['wrong']:10}")
    return int(any(not tally or tally["right"] < 0.9 * tally.total() for tally in tallies.values()))


def make(options):
    """Each system's defects come in a shuffled order, again and again, until enough units have failed."""
    import numpy as np

    from procedures.framework.plan import load_plan
    from reports.record import Job
    from reports.store import Store
    from rig.run.runner import Request, run
    from rig.simulation.emulation import Emulation
    from rig.simulation.models import defects_for

    rng = np.random.default_rng(options.seed)
    names = options.systems
    plans = {name: load_plan(name if options.full else str(SHORT_PLANS / f"{name}.toml")) for name in names}
    defects = {name: defects_for(plan.procedures[0].fixture) for name, plan in plans.items()}
    wanted = {name: options.units or len(defects[name]) for name in names}
    queues = {name: [] for name in names}
    with Store(options.data) as store:
        while any(wanted.values()):
            for name in [name for name in names if wanted[name]]:
                queues[name] = queues[name] or list(rng.permutation(defects[name]))
                defect, size = queues[name].pop(), None
                if defect.size is not None:
                    low, high = defect.sizes
                    sign = rng.choice([-1, 1]) if low < 0 < high else 1
                    size = sign * defect.size * np.exp(rng.uniform(*np.log(SIZES)))
                    size = float(f"{np.clip(size, low, high):.3g}")
                emulation = Emulation(int(rng.integers(1 << 30)), {defect.name: size})
                record = run(Request(plans[name], Job(serial="trial"), emulation, False, False), store).record
                wanted[name] -= record.outcome == "FAIL" or not options.units
                print(record.run_id, defect.name, size, record.outcome, flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=("make", "score"))
    parser.add_argument("data", type=Path, help="the folder for the runs")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--units", type=int, default=0, help="failed units a system; 0 tests each defect once"
    )
    parser.add_argument("--full", action="store_true", help="use the built-in plans, not the short ones")
    parser.add_argument(
        "--systems",
        nargs="+",
        default=["phase-reversal", "speed", "three-wire", "address", "point-code", "block"],
    )
    options = parser.parse_args()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    return make(options) if options.action == "make" else score(options)


if __name__ == "__main__":
    raise SystemExit(main())
