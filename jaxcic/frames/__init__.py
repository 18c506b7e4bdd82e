"""Measure a detector's defects and correct each frame for them, in NumPy."""
