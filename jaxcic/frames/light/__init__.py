"""Whether the light is even, and where it is not, its levels."""
