"""The bench file, and opening, locking and safely closing the instruments that it names."""
