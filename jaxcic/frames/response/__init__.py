"""Measure and undo the read-out response: deferred charge (CTI), a slow amplifier, or overshoot."""
