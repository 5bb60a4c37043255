"""A constrained regression on a Dask array, whose blocks stay on the workers.

The model recovers the shares in which some ingredients were mixed, from many noisy measurements of the mixture.
"""

import cvxpy as cp
import dask.array as da
import numpy as np
from distributed import Client

import fbhf_model as fm

ANY_PORT = {"dashboard_address": "127.0.0.1:0"}  # the scheduler reports its health even with no dashboard


def main(rows: int = 1_000_000, ingredients: int = 40) -> tuple[float, float]:
    rng = np.random.default_rng(0)
    true_shares = np.pad(rng.dirichlet(np.ones(6)), (0, ingredients - 6))

    with Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=ANY_PORT
    ):
        table = (
            da.random.default_rng(0).standard_normal((rows, ingredients), chunks=(rows // 4, -1)).persist()
        )
        measured = (table @ true_shares).compute() + 0.1 * rng.standard_normal(rows)
        measured[rng.random(rows) < 0.02] += 30  # a sensor that fails now and then

        shares, offset = cp.Variable(ingredients, nonneg=True), cp.Variable()
        misfit = fm.linear(table, shares) + offset - measured
        errors = []
        # Squares are reduced once to a Gram matrix. Huber's loss takes one round of tasks a step.
        for name, loss in ("least squares", cp.sum_squares(misfit)), ("Huber", cp.sum(cp.huber(misfit, 0.3))):
            problem = cp.Problem(cp.Minimize(loss / rows), [cp.sum(shares) == 1])
            problem.solve(method="fbhf")
            errors.append(float(np.abs(shares.value - true_shares).max()))
            print(f"{name}: {problem.status}, largest error in a share {errors[-1]:.1e}")
    return errors[0], errors[1]


if __name__ == "__main__":
    main()
