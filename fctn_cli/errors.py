"""The error that users can put right themselves."""


class InputError(ValueError):
    """Bad input or options. The message is one line that names the cause and the way out."""
