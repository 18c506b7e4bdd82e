"""Pixel-value distributions as pure JAX functions. No I/O."""
