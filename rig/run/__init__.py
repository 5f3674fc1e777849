"""One run from its request to its certificate, and the recovery of runs that were cut off."""
