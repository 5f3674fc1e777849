"""An emulated Grbl controller and its carriage."""
