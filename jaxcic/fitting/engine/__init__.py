"""Maximising the likelihood, by pure JAX functions of the table of parameters that `derivatives` defines."""
