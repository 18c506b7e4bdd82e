"""The one pass over raw frames that `count` and `photons` share: bias, saturation and checks."""
