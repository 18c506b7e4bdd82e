"""Test whether the illumination is uniform and, where it is not, group the pixels by their intensity."""
