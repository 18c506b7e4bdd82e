"""Posteriors with NumPyro, and one pixel as a distribution."""
