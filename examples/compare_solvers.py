"""Our algorithms and the standard solvers on one non-symmetric linear complementarity problem."""

import cvxpy as cp
import numpy as np

import fbhf_model as fm


def main(size: int = 200, solvers: list[str] | None = None) -> list:
    random = np.random.default_rng(0)
    A, S = random.standard_normal((2, size, size)) / np.sqrt(size)
    M, q = A @ A.T + S - S.T + 0.05 * np.eye(size), random.standard_normal(size)
    x = cp.Variable(size)
    problem = fm.ComplementarityProblem([fm.perp(M @ x + q >= 0, x >= 0)])

    comparison = fm.compare(problem, solvers, time_limit=10)
    print(comparison)
    try:
        comparison.plot().savefig("compare_solvers.png", dpi=110)
        print("saved compare_solvers.png")
    except ImportError as error:
        print(error)
    return comparison.rows


if __name__ == "__main__":
    main()
