"""Meters for resistance and inductance."""
