"""Tests of the drivers against real instruments: see `rig.commissioning.hardware_tests`."""

import runpy

if __name__ == "__main__":
    runpy.run_module("rig.commissioning.hardware_tests", run_name="__main__", alter_sys=True)
