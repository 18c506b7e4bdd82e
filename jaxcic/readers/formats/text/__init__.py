"""Frames, value lists and histograms written as text."""
