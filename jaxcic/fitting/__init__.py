"""Maximum likelihood: starting values, the climb, errors and the verdict."""
