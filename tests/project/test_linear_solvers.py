"""Only `linear/` solves linear systems, so that each one is forecast and chosen in one place."""

import ast

import pytest

from manual import ROOT

BACKEND = ROOT / "solvers" / "fbhf_solvers"
HARMLESS = {"scipy.linalg.blas", "scipy.sparse.linalg.LinearOperator"}
NUMPY_SOLVERS = {f"np.linalg.{name}" for name in ("solve", "lstsq", "inv", "pinv")}


def solvers_in(source):
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names |= {f"{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Attribute):
            names.add(ast.unparse(node))
    of_scipy = {
        name for name in names if name.startswith(("scipy.linalg", "scipy.sparse.linalg", "sp.linalg"))
    }
    return of_scipy - HARMLESS | names & NUMPY_SOLVERS


@pytest.mark.parametrize(
    "source",
    [
        "from scipy.linalg import lapack",
        "from scipy.linalg.lapack import dposv",
        "from scipy.sparse.linalg import LinearOperator, splu",
        "from scipy import linalg",
        "import scipy.sparse.linalg",
        "x = np.linalg.solve(A, b)",
    ],
)
def test_each_spelling_is_noticed(source):
    assert solvers_in(source)


def test_nothing_outside_linear_has_a_solver_of_its_own():
    paths = [path for path in BACKEND.rglob("*.py") if BACKEND / "linear" not in path.parents]
    paths += (ROOT / "fbhf_model" / "tools" / "sensitivity").rglob("*.py")
    found = {(path.name, name) for path in paths for name in solvers_in(path.read_text(encoding="utf-8"))}
    # That one is the derivative of an atom that is itself a matrix inverse.
    assert len(paths) > 50 and found <= {("trees.py", "np.linalg.pinv")}
