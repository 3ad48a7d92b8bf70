"""A mistake of the user, which the command reports without a traceback."""


class CommandError(Exception):
    """Its message is one line that names the cause and the remedy."""
