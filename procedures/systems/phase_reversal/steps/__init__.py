"""The steps of `phase-reversal`, one to a module."""
