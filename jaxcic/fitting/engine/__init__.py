"""The climb to the maximum, as pure JAX functions of a table of parameters with a row for each group."""
