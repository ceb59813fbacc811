"""The errors that users see. Each message names a cause and a remedy, and needs no traceback."""


class AirflError(Exception):
    """Base of every error that airfl raises on purpose."""

    exit_status = 1


class InputError(AirflError):
    """Something that the user gave is wrong, and nothing was changed."""

    exit_status = 2


class RunError(AirflError):
    """A run that started well could not go on."""
