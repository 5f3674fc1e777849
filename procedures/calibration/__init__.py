"""Measuring the rig with a reference standard, and correcting runs by what was found."""
