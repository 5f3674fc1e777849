"""The emulated bench: instrument emulators joined to a physical model of the device under test (DUT)."""
