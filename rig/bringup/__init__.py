"""Keeps the released command `python -m rig.bringup.hardware_tests`. The code is in `rig.commissioning`."""
