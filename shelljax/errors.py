"""What shelljax raises and warns with."""


class InputError(ValueError):
    """Data, an option or a file cannot be used. The message gives the cause and the remedy."""


class DataWarning(UserWarning):
    """The job ran, but something about the data deserves a look."""
