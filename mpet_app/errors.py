"""The failures that a user can cause or cure, each reported as one message."""


class MpetError(Exception):
    """A failure whose message is all that the user needs."""

    exit_status = 1


class InputError(MpetError):
    """A wrong key, value or file. The message names it and the cause."""

    exit_status = 2


class InvalidCoefficientError(InputError):
    """A coefficient has no valid value for the solution of a step."""


class OutputError(MpetError):
    """The run's folder cannot be written."""

    exit_status = 2


class SolverError(MpetError):
    """A factorisation or an iteration failed."""

    exit_status = 3
