"""Patterns of the bias: given by the user, or measured by row, by column, as ripples and pixel by pixel."""
