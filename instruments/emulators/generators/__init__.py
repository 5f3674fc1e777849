"""Emulated signal generators."""
