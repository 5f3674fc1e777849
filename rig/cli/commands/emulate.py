"""`looprig emulate`: serve the emulated instruments on loopback."""

import argparse
from dataclasses import replace
from pathlib import Path

from rig.cli.options import Commands, add_emulation, emulation_from
from rig.signals import stop_on_signals


def register(commands: Commands) -> None:
    parser = commands.add_parser(
        "emulate", help="serve emulated instruments, and write a bench file for them"
    )
    parser.add_argument(
        "--bench",
        type=Path,
        default=Path("emulated.toml"),
        metavar="FILE",
        help="the bench file to write (default: %(default)s)",
    )
    parser.add_argument(
        "--generator",
        choices=("keysight", "rigol", "siglent"),
        default="keysight",
        help="(default: %(default)s)",
    )
    parser.add_argument(
        "--fixture", metavar="FIXTURE", help="a file or built-in fixture to mount now; a run mounts its own"
    )
    parser.add_argument("--real-time", action="store_true", help="take as long as a real bench would")
    add_emulation(parser)
    parser.set_defaults(run=_serve)


def _serve(options: argparse.Namespace) -> int:
    with stop_on_signals() as stop:
        from fixtures.files.datafile import InputError
        from procedures.framework.catalog import load_fixture
        from rig.commissioning.served import published
        from rig.simulation.emulated_bench import EmulatedBench
        from rig.simulation.emulation import known_defects
        from rig.simulation.lab import IMPERFECTIONS
        from rig.simulation.models import require_applicable

        emulation = emulation_from(options)
        emulation = replace(emulation, generator=options.generator, pace=1.0 if options.real_time else None)
        if "generator-hang-at-close" in emulation.rig_faults:
            raise InputError(
                "--rig-fault generator-hang-at-close: a served bench cannot tell when a run is closing. Give it to "
                "`looprig run`."
            )
        fixture = load_fixture(options.fixture) if options.fixture else None
        if fixture is not None:
            require_applicable(emulation.defects, fixture)
        bench = EmulatedBench(emulation)
        if fixture is not None:
            bench.world.mount(fixture)
        with bench, published(bench.config, options.bench):
            print(f"Generator  {bench.generator.address}")
            print(f"Carriage   {bench.stage.address}")
            print(f"DAQ        {bench.daq.address} (NI gRPC: Dev1 and Dev2)")
            print(f"Meter      {bench.meter.address}")
            for name in emulation.defects:
                system, defect = known_defects()[name]
                print(f"Defect     {name}, which only plan {defect.plan(system)} will meet")
            for name, size in emulation.lab.items():
                print(f"Laboratory {name}={size:g} {IMPERFECTIONS[name].unit}")
            print(f"Ready. Use --bench {options.bench} in another terminal. Ctrl-C stops this.", flush=True)
            while not stop.wait(0.2):  # on Windows, a wait without a timeout is deaf to Ctrl-C
                pass
    return 0
