"""What follows from a calibration: thresholds, flux maps, signal-to-noise ratios, gain curves."""
