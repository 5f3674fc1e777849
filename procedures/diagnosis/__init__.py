"""From a FAIL to its cause: one module of rules for each system. See docs/how-to/diagnosis.md.

A module's `diagnose` follows the signal from the line to the outputs, and stops at a fault that spoils everything
after it. It reads the captures and the results, and yields nothing where they do not single out a cause.
"""
