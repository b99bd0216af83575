"""The one exception that megjax raises for input it cannot use."""


class InputError(ValueError):
    """Input that cannot be analysed. The message names the cause and the remedy."""
