"""What dpty raises and warns with. Messages name the cause and the cure."""

import warnings


class InputError(ValueError):
    """A file, an array or an option cannot be used. The command line exits with status 2."""


class RunError(RuntimeError):
    """A run started and could not finish. The command line exits with status 1."""


class DataWarning(UserWarning):
    """dpty corrected or assumed something about the data, or doubts the result."""


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=2)
