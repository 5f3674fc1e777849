"""Instrument roles, their drivers and emulators, readers of recordings, and the demodulation core."""
