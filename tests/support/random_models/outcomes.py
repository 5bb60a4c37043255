"""What can become of a model, and the one call to `solve()` that every check goes through."""

from typing import NamedTuple

import cvxpy as cp

import fbhf_model as fm

RIGHT, UNSOLVED, UNDECIDED, FALSE, CRASH = VERDICTS = ("right", "unsolved", "undecided", "false", "crash")

# A hundred times the default `tol`, since the product and the checks measure sizes differently.
TOLERANCE = 1e-4
# What each status allows. `optimal_inaccurate` promises only 100 times `tol`.
ALLOWED = {"optimal": TOLERANCE, "optimal_inaccurate": 100 * TOLERANCE}
# Limits are in steps, so that an outcome does not depend on the machine. Most models take a few dozen.
STEPS = 1500
# With no solution and no certificate a solve uses all its steps. False answers come early.
STEPS_IF_HOPELESS = 400
# For the rare model whose steps are very slow.
SECONDS = 5


class Outcome(NamedTuple):
    verdict: str
    reason: str = ""


class Verdict(Exception):
    """Ends a check with an outcome other than `right`."""

    def __init__(self, verdict, reason):
        super().__init__(f"{verdict}: {reason}")
        self.outcome = Outcome(verdict, reason)


def status_of(problem, **options):
    """Solves, and gives the status. An honest error counts as `user_limit`."""
    try:
        problem.solve(**{"max_iters": STEPS, "time_limit": SECONDS} | options)
    except (cp.SolverError, fm.NotMonotoneError):
        return "user_limit"
    except fm.ModelError as error:
        # Asking for a start at which the operator is finite is honest too. No other refusal is.
        if "start that was tried" not in str(error):
            raise
        return "user_limit"
    return problem.status


def require_status(status, expected):
    """Ends the check unless the status is among those expected, or is a less accurate `optimal`."""
    if status == "user_limit":
        raise Verdict(UNSOLVED, f"no answer, where it is {' or '.join(expected)}")
    if status.removesuffix("_inaccurate") not in expected:
        raise Verdict(FALSE, f"status {status}, where it is {' or '.join(expected)}")
