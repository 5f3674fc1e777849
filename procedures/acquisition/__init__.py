"""A step's view of the bench: driving it, and taking captures."""
