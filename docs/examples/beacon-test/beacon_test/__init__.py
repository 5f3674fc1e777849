"""Tests a trackside beacon: a coil and a capacitor that a driver keeps oscillating at their resonance."""
