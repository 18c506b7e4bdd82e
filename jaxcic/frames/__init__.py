"""One frame at a time, in NumPy: its region, converter grid, bias patterns, masks and light."""
