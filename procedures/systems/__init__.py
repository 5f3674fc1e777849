"""The built-in systems. Each folder holds a `SYSTEM` and its default plan."""
