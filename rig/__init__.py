"""The application: command line, operator station, runner, and the twin behind the emulated bench."""
