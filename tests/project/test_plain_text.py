"""Whatever the package prints can be printed on any console."""

import cvxpy as cp

import fbhf_model as fm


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


def test_what_is_returned_prints_as_ascii(capsys):
    x = cp.Variable(2, nonneg=True)
    fm.VariationalInequality(cp.multiply(x, cp.exp(x[::-1])) - 1, x).solve(verbose=True)
    print(*results(), *map(repr, results()))
    assert capsys.readouterr().out.isascii()
