"""Drivers for NI-DAQmx cards: the digitizer and the switchboard."""
