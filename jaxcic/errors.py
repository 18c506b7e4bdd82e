"""The one exception that bad input raises."""


class InputError(ValueError):
    """Unusable data or arguments. The message names the file, where there is one, and the cause."""
