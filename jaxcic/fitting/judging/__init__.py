"""Whether a fit can be believed, and how far: tests, outside evidence, quoted errors and the verdict."""
