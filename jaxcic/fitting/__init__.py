"""Maximum likelihood: starting values, maximisation, errors and the verdict."""
