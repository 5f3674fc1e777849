"""The driver for a carriage that Grbl 1.1 moves."""
