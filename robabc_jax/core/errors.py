"""What the package raises. This module imports nothing, so the command line can use it at once."""


class InputError(ValueError):
    """The data, formula, model or settings cannot be used. The message names the cause."""


class ConvergenceError(RuntimeError):
    """The estimating equations have no root that the solvers can find."""


class RobustABCWarning(UserWarning):
    """A result needs attention: the same text is in its ``warnings``."""
