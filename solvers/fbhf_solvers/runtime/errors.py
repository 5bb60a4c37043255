"""What the backend raises."""


class ModelError(ValueError):
    """A model, its data or an option cannot be used. The message names the cause."""


class NumericalError(ArithmeticError):
    """The iteration broke down. The message says what to try."""


class FactorisationError(NumericalError):
    """A linear system is too ill-conditioned to factorise."""


class OutOfTime(Exception):
    """The time limit passed inside a long step."""
