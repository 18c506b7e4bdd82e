"""Histograms of pixel values: counting frames into them, and merging, saving and loading them."""
