"""The public test sets as models, with their reference answers.

A data folder has one subfolder per set, each with the problem files and a `reference.csv`.
"""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.io
import scipy.sparse as sp

import fbhf_model as fm

INFINITE = 9e19  # the files write 1e20, some with rounding
STATUSES = {"primal_infeasible": "infeasible", "dual_infeasible": "unbounded", "solvable": "optimal"}


@dataclass(frozen=True)
class Case:
    """A model, and measures of a point that are computed from the file's arrays alone."""

    problem: cp.Problem
    x: cp.Variable
    objective: Callable[[np.ndarray], float]
    violations: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    """Each constraint's violation, and the size of its terms."""


@dataclass(frozen=True)
class Reference:
    status: str
    objective: float | None
    """For a complementarity problem, q·z."""
    monotone: bool


def references(data: Path, collection: str) -> dict[str, Reference]:
    with open(Path(data, collection, "reference.csv"), newline="") as file:
        rows = list(csv.DictReader(file))
    return {
        row["name"]: Reference(
            STATUSES.get(row["status"], row["status"]),
            float(value) if (value := row.get("objective") or row.get("q_dot_z")) else None,
            row.get("monotone") != "no",
        )
        for row in rows
    }


def load(data: Path, collection: str, name: str) -> Case:
    """A problem of one of `SETS`."""
    suffix, read = SETS[collection]
    return read(Path(data, collection, name + suffix))


def _quadratic_program(P, q, constant, A, lower, upper) -> Case:
    """Minimise x·P x / 2 + q·x + constant with lower <= A x <= upper."""
    A = sp.csr_array(A, dtype=float)
    lower, upper = np.where(lower <= -INFINITE, -np.inf, lower), np.where(upper >= INFINITE, np.inf, upper)
    x = cp.Variable(q.size)
    equal = lower == upper
    above, below = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
    constraints = [A[equal] @ x == lower[equal]] if equal.any() else []
    constraints += [A[above] @ x >= lower[above]] if above.any() else []
    constraints += [A[below] @ x <= upper[below]] if below.any() else []
    cost = q @ x + constant
    if P.nnz:
        cost += cp.quad_form(x, P, assume_PSD=True) / 2

    def violations(point):
        rows = A @ point
        nearest = np.clip(rows, lower, upper)
        return np.abs(rows - nearest), np.maximum(abs(A) @ np.abs(point), np.abs(nearest))

    problem = cp.Problem(cp.Minimize(cost), constraints)
    return Case(problem, x, lambda point: point @ (P @ point) / 2 + q @ point + constant, violations)


def _read_mat(path: Path) -> Case:
    file = scipy.io.loadmat(path)
    q, r, lower, upper = (np.asarray(file[key], dtype=float).ravel() for key in "qrlu")
    return _quadratic_program(sp.csc_array(file["P"], dtype=float), q, r[0], file["A"], lower, upper)


def _read_mps(path: Path) -> Case:
    import highspy

    reader = highspy.Highs()
    reader.setOptionValue("output_flag", False)
    if reader.readModel(str(path)) == highspy.HighsStatus.kError:
        raise ValueError(f"cannot read {path}")
    lp = reader.getLp()
    size, matrix = lp.num_col_, lp.a_matrix_
    rows = sp.csc_array((matrix.value_, matrix.index_, matrix.start_), shape=(lp.num_row_, size))
    return _quadratic_program(
        sp.csc_array((size, size)),
        np.array(lp.col_cost_),
        lp.offset_,
        sp.vstack([rows, sp.eye_array(size)]),
        np.concatenate([lp.row_lower_, lp.col_lower_]),
        np.concatenate([lp.row_upper_, lp.col_upper_]),
    )


def _read_sdpa(path: Path) -> Case:
    """Minimise c·x with x₁F₁ + ... + xₘFₘ - F₀ positive semidefinite. A negative order marks a diagonal."""
    lines = [line for line in path.read_text().splitlines() if line.strip() and line.lstrip()[0] not in '"*']
    fields = [re.sub(r"[,(){}]", " ", line).split() for line in lines]
    size, count = int(fields[0][0]), int(fields[1][0])
    orders = [int(order) for order in fields[2][:count]]
    numbers = np.array([number for line in fields[3:] for number in line], dtype=float)
    cost, entries = numbers[:size], numbers[size:].reshape(-1, 5)
    x = cp.Variable(size)
    blocks, constraints = [], []
    for block, signed_order in enumerate(orders, start=1):
        order, own = abs(signed_order), entries[entries[:, 1] == block]
        own = np.vstack([own, own[own[:, 2] != own[:, 3]][:, [0, 1, 3, 2, 4]]])
        matrix, _, i, j = own[:, :4].astype(int).T
        F = sp.csr_array((own[:, 4], ((i - 1) * order + j - 1, matrix)), shape=(order**2, size + 1))
        slack = cp.reshape(F[:, 1:] @ x - F[:, [0]].toarray().ravel(), (order, order), order="F")
        constraints.append(slack >> 0 if signed_order > 1 else cp.diag(slack) >= 0)
        blocks.append((F, order))

    def violations(point):
        weights = np.concatenate([[-1.0], point])
        least = [np.linalg.eigvalsh((F @ weights).reshape(order, order))[0] for F, order in blocks]
        return np.maximum(-np.array(least), 0), np.array([max(abs(F) @ np.abs(weights)) for F, _ in blocks])

    return Case(cp.Problem(cp.Minimize(cost @ x), constraints), x, lambda point: cost @ point, violations)


SETS = {
    "maros_meszaros": (".mat", _read_mat),
    "netlib": (".mps.gz", _read_mps),
    "netlib_infeasible": (".mps", _read_mps),
    "sdplib": (".dat-s", _read_sdpa),
}


def load_complementarity(data: Path, name: str, scale: float = 1.0):
    """(problem, z, q) for the `lcp` set, with M and q both multiplied by `scale`. q is returned unscaled."""
    with np.load(Path(data, "lcp", name + ".npz")) as file:
        M, q, friction = file["M"], file["q"], file.get("mu")
    z = cp.Variable(q.size)
    w = (scale * M) @ z + scale * q
    if friction is None:
        return fm.ComplementarityProblem([fm.perp(w >= 0, z >= 0)]), z, q
    contacts = cp.reshape(z, (q.size // friction.size, friction.size), order="F")
    cones = cp.SOC(cp.multiply(friction, contacts[0]), contacts[1:], axis=0)
    return fm.VariationalInequality(w, z, [cones]), z, q
