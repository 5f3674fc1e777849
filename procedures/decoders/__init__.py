"""Reference decoders: phasors in, crossings, speeds, codes and tones out."""
