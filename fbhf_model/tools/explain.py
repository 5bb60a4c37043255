"""`explain`: how a model is split, without solving it."""

from typing import Any

from ..solving.explanation import Explanation, explanation_of
from ..solving.solve import deep_nesting_refused, session_of


def explain(problem: Any) -> Explanation:
    """The split of one of our problems, or of a `cp.Problem` as `method="fbhf"` sees it.

    It solves nothing and changes no value. A model that is not monotone is reported, not refused.
    """
    session = session_of(problem)
    with deep_nesting_refused():
        compiled = session.compiled()
    return explanation_of(compiled, session.solver)
