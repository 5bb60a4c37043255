"""`report`: the current point, condition by condition."""

from typing import Any

from ..solving.report_table import Report
from ..solving.solve import deep_nesting_refused, session_of


def report(problem: Any) -> Report:
    """How well each condition holds at the variables' current values, worst first.

    It prints as a table. `.rows` has one row an entry, with `.name`, `.variable`, `.level`, `.lower`, `.upper`,
    `.value` and `.residual`, and `.to_pandas()` gives the same as a data frame.

    It works before a solve too, which checks a calibration. A variable with no value then stands at 0, or at
    its nearest bound, and unknown multipliers are fitted. The condition of a fixed entry shows its value, and has
    no residual.
    """
    with deep_nesting_refused():
        return session_of(problem).report()
