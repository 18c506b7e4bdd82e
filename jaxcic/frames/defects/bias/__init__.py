"""Bias patterns: from a master bias or a prescan, or measured by row, by column, as ripples and by pixel."""
