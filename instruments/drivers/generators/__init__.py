"""Drivers for signal generators."""
