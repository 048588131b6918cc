"""What the package raises. This module imports nothing, so the command line can use it at once."""


class InputError(ValueError):
    """The data, formula, model or settings cannot be used. The message names the cause."""


class ArgumentError(InputError, TypeError):
    """A call has an argument that the function does not take, for which Python raises ``TypeError``."""


class ConvergenceError(RuntimeError):
    """The estimating equations have no root that the solvers can find."""


class RobustABCWarning(UserWarning):
    """A result needs attention: the same text is in its ``warnings``."""
