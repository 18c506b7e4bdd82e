"""Every result and its JSON. Nothing here needs JAX."""
