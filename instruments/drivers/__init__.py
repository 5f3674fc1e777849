"""Drivers for real instruments. The emulated bench runs the same ones."""
