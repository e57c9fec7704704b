"""The errors and the warning that users may want to catch."""


class SchemeError(ValueError):
    """Bad input. The message names the argument, volume or line, and the remedy."""


class FormatError(SchemeError):
    """A file cannot be read or written as asked."""


class SchemeWarning(UserWarning):
    """The result is usable, but something about it needs a look."""
