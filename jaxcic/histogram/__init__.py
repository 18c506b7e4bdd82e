"""The counts as a plain value; counting frames into it; merging and saving."""
