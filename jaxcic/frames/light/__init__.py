"""Test whether the illumination is uniform, and sort the pixels of a scene into levels of intensity."""
