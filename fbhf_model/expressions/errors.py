"""What the modelling layer raises."""

from typing import Any

from cvxpy import error

from fbhf_solvers.runtime.errors import ModelError

__all__ = ["ModelError", "NotMonotoneError"]


class NotMonotoneError(ModelError):
    """The operator is not monotone.

    `witness` is a pair of points `(u, v)`, each a `{variable: value}` dict, with <F(u) - F(v), u - v> < 0.
    If the model was tried, `report` is `fm.report` at the best point that was found.
    """

    def __init__(self, message: str, witness: Any = None, report: Any = None) -> None:
        super().__init__(message)
        self.witness, self.report = witness, report


class NotDCPError(ModelError, error.DCPError):
    """An objective, a penalty or a constraint breaks the DCP rules."""


class NotDGPError(ModelError, error.DGPError):
    """`gp=True` was given for a problem that breaks the DGP rules."""


class NotDQCPError(ModelError, error.DQCPError):
    """`qcp=True` was given for a problem that breaks the DQCP rules."""


class NotDPPError(ModelError, error.DPPError):
    """`enforce_dpp=True` was given for a problem that breaks the DPP rules."""


class UnsetParameterError(ModelError, error.ParameterError):
    """A parameter has no value."""


def not_convex(player: str, variables: Any, evidence: str) -> ModelError:
    names = ", ".join(variable.name() for variable in variables[:5])
    return ModelError(
        f"The problem of {player} is not convex in {names}: {evidence}. What is minimised must be convex in "
        "a player's own variables, and what is maximised must be concave."
    )
