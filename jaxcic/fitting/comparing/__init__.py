"""Models against each other, and profile intervals."""
