"""From a stack of frames to a flux map, in one pass."""
