"""Links to instruments through pyvisa, and SCPI over them."""
