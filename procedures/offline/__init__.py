"""A user's own recording, through the demodulator and the decoders that the plans use."""
