"""Cosmic rays: `clumps` finds them, `shapes` tells them from light, `cover` masks them, `step` decides."""
