"""Whatever the package prints can be printed on any console."""

import ast
import pydoc

import cvxpy as cp
import pytest

import fbhf_model as fm
import fbhf_solvers
from manual import ROOT


def test_every_string_that_can_be_printed_is_ascii():
    """Tables, reprs, warnings and errors are all made of string literals."""
    found = []
    for file in [*(ROOT / "fbhf_model").rglob("*.py"), *(ROOT / "solvers" / "fbhf_solvers").rglob("*.py")]:
        nodes = list(ast.walk(ast.parse(file.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            if isinstance(node, ast.Constant) and node not in docstrings and not str(node.value).isascii():
                found.append(f"{file.relative_to(ROOT)}:{node.lineno}: {node.value}")
    assert found == []


def results():
    x = cp.Variable(2, nonneg=True)
    pair = fm.perp(x >= 1, x >= 0)
    problem = fm.ComplementarityProblem(pair)
    table = fm.compare(problem, "auto")
    return [
        pair,
        problem,
        fm.explain(problem),
        fm.verify(problem),
        table,
        *table.rows,
        *fm.sweep(problem, [{}]),
    ]


@pytest.mark.parametrize("package", [fm, fbhf_solvers])
def test_help_is_ascii(package):
    items = [package, *(getattr(package, name) for name in package.__all__)]
    items += map(type, results()) if package is fm else []
    lines = [line for item in items for line in pydoc.render_doc(item, renderer=pydoc.plaintext).splitlines()]
    assert {line.strip(" |") for line in lines if not line.isascii()} == set()


def test_what_is_returned_prints_as_ascii(capsys):
    x = cp.Variable(2, nonneg=True)
    fm.VariationalInequality(cp.multiply(x, cp.exp(x[::-1])) - 1, x).solve(verbose=True)
    print(*results(), *map(repr, results()))
    assert capsys.readouterr().out.isascii()
