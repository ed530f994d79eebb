"""The one exception that users are meant to read."""


class InputError(ValueError):
    """Input that jaxvel cannot use. The message is one line: the cause, then the cure."""
