"""From files to histograms, in NumPy alone."""
