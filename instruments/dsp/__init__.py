"""The demodulation core: arrays in, arrays out. See docs/reference/demodulator.md."""

from instruments.dsp.downconverter import Downconverter

__all__ = ["Downconverter"]
