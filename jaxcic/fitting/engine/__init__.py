"""Maximising the likelihood, by pure JAX functions of a table of parameters with a row for each group."""
