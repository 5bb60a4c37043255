"""A kink is judged by each condition's own terms, and neither units, starts nor unrelated parts change a derivative.

Solutions are planted, so the right derivative is known: it comes from trying every side of each kink.
"""

import itertools
import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import fbhf_model as fm
from parametric_problems import CASES, Maker, solve

FREE, HELD, KINK = range(3)


def with_warnings(function, *arguments):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return function(*arguments), {str(warning.message) for warning in caught}


class Planted:
    """0 ≤ x ⊥ Mx + q ≥ 0. Entries are free or held by margins that differ by up to `decades`, or are on a kink."""

    def __init__(self, rng, kinks, decades=0.0, size=6):
        root, skew = rng.standard_normal((2, size, size))
        self.M = root @ root.T / size + 0.2 * np.eye(size) + skew - skew.T
        self.states = np.append(rng.integers(2, size=size - kinks), [KINK] * kinks)
        margins = 10 ** rng.uniform(-decades, 0, size)
        self.x = margins * (self.states == FREE)
        self.q = cp.Parameter(size, value=margins * (self.states == HELD) - self.M @ self.x)
        self.move = rng.standard_normal(size)

    def rate(self):
        kinks = self.states == KINK
        for sides in itertools.product([False, True], repeat=kinks.sum()):
            free, rate = self.states == FREE, np.zeros(self.x.size)
            free[kinks] = sides
            rate[free] = -np.linalg.solve(self.M[free][:, free], self.move[free])
            if (
                min(rate[kinks], default=0) >= 0
                and min((self.M @ rate + self.move)[kinks], default=0) > -1e-12
            ):
                return rate
        raise AssertionError

    def check(self, problem, x, units=1.0):
        solve(problem)
        d = fm.sensitivity(problem)
        jacobian, messages = with_warnings(d.jacobian, x, self.q)
        if KINK in self.states:
            assert len(messages) == 1 and "on a kink" in messages.pop()
        else:
            assert not messages and units * (jacobian @ self.move) == pytest.approx(self.rate(), abs=1e-7)
        changes, messages = with_warnings(d.forward, {self.q: self.move})
        assert units * changes[x] == pytest.approx(self.rate(), abs=1e-7)
        return messages


@pytest.mark.parametrize("seed", range(12))
def test_a_kink_is_where_both_sides_vanish_in_their_own_terms(seed):
    planted, x = Planted(np.random.default_rng(seed), seed % 3, decades=5), cp.Variable(6, nonneg=True)
    assert not planted.check(fm.ComplementarityProblem(fm.perp(planted.M @ x + planted.q, x)), x)


@pytest.mark.parametrize("big", [1e4, 1e9, 1e13])
@pytest.mark.parametrize("margin, slope", [(0.05, 0.0), (-0.05, -1.0), (1e-6, 0.0), (0.0, None)])
def test_a_small_margin_is_firm_beside_a_large_term_in_its_own_block(big, margin, slope):
    total, s, z, c = cp.Variable(), cp.Variable(nonneg=True), cp.Variable(), cp.Parameter(value=margin)
    conditions = [fm.perp(total == big + s, total), fm.perp(s + z, s), fm.perp(z == c, z)]
    total.value, s.value, z.value = big + max(-margin, 0), max(-margin, 0), margin
    solve(problem := fm.ComplementarityProblem(conditions))
    d = fm.sensitivity(problem)
    found, messages = with_warnings(d.jacobian, total, c)
    assert bool(messages) if slope is None else not messages and found == pytest.approx(slope)
    assert d.forward({c: -1.0})[s] == pytest.approx(float(margin <= 0))


def test_a_margin_that_is_only_the_rounding_of_its_blocks_data_is_a_kink():
    total, s, c = cp.Variable(), cp.Variable(nonneg=True), cp.Parameter(value=0.3 - 0.1 - 0.2)
    solve(problem := fm.ComplementarityProblem([fm.perp(total == 1 + s, total), fm.perp(s + c, s)]))
    d = fm.sensitivity(problem)
    assert [d.forward({c: change})[s] for change in (1.0, -1.0)] == pytest.approx([0, 1])


@pytest.mark.parametrize("start", [1.5, 40.0])
@pytest.mark.parametrize("root, power", [(0.0, 3), (1.0, 2)])
def test_a_multiple_root_is_warned_of_from_any_start(start, root, power):
    x, level = cp.Variable(value=start), cp.Parameter(value=0.0)
    solve(problem := fm.ComplementarityProblem((x - root) ** power == level))
    assert with_warnings(fm.sensitivity(problem).jacobian, x, level)[1]
    level.value = 1e-3**power
    solve(problem)
    slope, messages = with_warnings(fm.sensitivity(problem).jacobian, x, level)
    assert not messages and abs(slope) == pytest.approx(1e3 ** (power - 1) / power, rel=1e-4)


def test_a_slight_curvature_does_not_set_the_size_of_a_cones_entries():
    x, height, target = cp.Variable(2), cp.Variable(), cp.Parameter(2, value=[3.0, 4.0])
    solve(
        problem := fm.VariationalInequality(
            [x - target, 1 + 1e-17 * height], [x, height], cp.SOC(height + 1, x)
        )
    )
    slope, messages = with_warnings(fm.sensitivity(problem).jacobian, height, target)
    assert not messages and slope == pytest.approx([0.6, 0.8])


def test_a_slight_curvature_does_not_set_the_size_of_an_entry_that_vanishes():
    x, height, t = cp.Variable(2), cp.Variable(), cp.Parameter(value=0.5)
    operator, above = [x - t + [0, -1], 1 + 1e-17 * height], [height >= x[0], height >= -x[0]]
    solve(problem := fm.VariationalInequality(operator, [x, height], [*above, x[1] + x[0] <= 2 * t]))
    slope, messages = with_warnings(fm.sensitivity(problem).jacobian, x, t)
    assert not messages and slope == pytest.approx([0, 2])


def test_a_weight_of_zero_on_groups_of_very_different_sizes():
    X, weights = cp.Variable((2, 2)), cp.Parameter(2, nonneg=True, value=np.zeros(2))
    target = np.outer([3, 4], [1e9, 1])
    solve(problem := fm.VariationalInequality(X - target, X, penalty=weights @ cp.norm(X, axis=0)))
    assert fm.sensitivity(problem).forward({weights: 1.0})[X] == pytest.approx(-np.outer([0.6, 0.8], [1, 1]))


@pytest.mark.parametrize("size", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("least, kinked", [(1e-5, False), (-1e-5, False), (0.0, True)])
def test_a_cone_is_on_a_kink_only_if_an_eigenvalue_is(size, least, kinked):
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    X, t, other = cp.Variable((3, 3), PSD=True), cp.Parameter(value=least * size), cp.Variable()
    target = size * (turn * [1.0, -1.0, 0.0]) @ turn.T + t * np.outer(turn[:, 2], turn[:, 2])
    solve(problem := fm.VariationalInequality([X - target, other - 1e9], [X, other]))
    slope, messages = with_warnings(fm.sensitivity(problem).jacobian, cp.trace(X), t)
    assert bool(messages) == kinked and (kinked or slope == pytest.approx(float(least > 0), abs=1e-6))


@pytest.mark.parametrize("seed", range(12))
def test_units_starts_and_earlier_solves_change_nothing(seed):
    rng = np.random.default_rng(seed)
    planted, (units, rows) = Planted(rng, seed % 3), 10 ** rng.uniform(-5, 5, (2, 6))
    x = cp.Variable(6, nonneg=True, value=10 ** rng.uniform(-2, 3, 6) / units)
    problem = fm.ComplementarityProblem(fm.perp(cp.multiply(rows, (planted.M * units) @ x + planted.q), x))
    if seed % 2:
        planted.q.value, kept = 100 * rng.standard_normal(6), planted.q.value
        solve(problem)
        planted.q.value = kept
    assert not planted.check(problem, x, units)


def unrelated(kind, size, t):
    """An operator and its variable, at a solution. `t` is a parameter that the rest may hold too."""
    z = cp.Variable(2, nonneg=True, value=[size, size * (kind in ("plain", "many solutions", "tie"))])
    level = size * (1 + t - t.value)
    return {
        "plain": z - level,
        "kink": z - size * np.array([1, 0]) - (t - t.value),
        "many solutions": (cp.sum(z) - 2 * level) * np.ones(2),
        "tie": z - cp.maximum(level, size),
    }[kind], z


@pytest.mark.parametrize("size", [1e-10, 1e12])
@pytest.mark.parametrize("kind", ["plain", "kink", "many solutions", "tie"])
@pytest.mark.parametrize("kinks", [0, 2])
def test_an_unrelated_part_changes_no_derivative_and_no_warning(kinks, kind, size):
    planted, x = Planted(np.random.default_rng(kinks), kinks), cp.Variable(6, nonneg=True)
    operator, z = unrelated(kind, size, planted.q[0])
    planted.check(fm.VariationalInequality([planted.M @ x + planted.q, operator], [x, z]), x)


@pytest.mark.parametrize(
    "name", ["l1", "group_norm", "entropy", "polyhedron", "second_order", "semidefinite", "exponential_cone"]
)
def test_every_kind_of_term_in_other_units_beside_an_unrelated_variable(name):
    plain = CASES[name](Maker(1))
    solve(plain)
    [x], other = plain.variables(), cp.Variable(value=1e10)
    expected = fm.sensitivity(plain).backward({x[0]: 1.0})
    for weight in (1e-7, 1e7):
        cost = weight * plain.objective.expr
        problem = fm.VariationalInequality([0 * x, other - 1e10], [x, other], plain.constraints, penalty=cost)
        solve(problem)
        found, messages = with_warnings(fm.sensitivity(problem).backward, {x[0]: 1.0})
        assert not messages and all(found[p] == pytest.approx(expected[p], abs=1e-6) for p in expected)


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_one_sided_derivatives_at_degenerate_vertices_of_very_different_sizes(size):
    x, a, b = cp.Variable(2, value=[1.0, size]), *(cp.Parameter(2, value=[1.0, size]) for _ in range(2))
    solve(problem := fm.VariationalInequality(0 * x - 1, x, [x <= a, 3 * x <= 3 * b]))
    d = fm.sensitivity(problem)
    for up, down in ([1, -2], [3, 1]), ([2, 5], [-1, 4]):
        changes, messages = with_warnings(d.forward, {a: up, b: down})
        assert not messages and changes[x] == pytest.approx(np.minimum(up, down))


def test_two_sets_of_solutions_of_very_different_sizes_each_give_their_shortest_change():
    x, z, t = cp.Variable(2), cp.Variable(2), cp.Parameter(value=1.0)
    small, large = np.array([1.0, 2.0]), 1e9 * np.array([3.0, 4.0])
    z.value = large / (large @ large)
    solve(problem := fm.VariationalInequality([small * (small @ x - t), large * (large @ z - t)], [x, z]))
    changes = with_warnings(fm.sensitivity(problem).forward, {t: 1.0})[0]
    assert changes[x] == pytest.approx(small / 5) and changes[z] * 1e9 == pytest.approx([0.12, 0.16])


@pytest.mark.parametrize("n", [1000, 25_000])
def test_large_blocks_of_very_different_sizes_are_each_accurate(n):
    """The sizes reach the sparse factorisation and the Krylov method."""
    M, rng = sp.diags_array([-1.2, 4, -0.8], offsets=[-1, 0, 1], shape=(n, n)), np.random.default_rng(0)
    free, move = rng.random(n) < 0.5, rng.standard_normal(n)
    x, z = cp.Variable(n, nonneg=True, value=1e-3 * free), cp.Variable(n, value=np.full(n, 1e9))
    q, t = cp.Parameter(n, value=1e-3 * ~free - M @ x.value), cp.Parameter(value=1.0)
    solve(problem := fm.VariationalInequality([M @ x + q, M.T @ z - t * (M.T @ z.value)], [x, z]))
    changes, messages = with_warnings(fm.sensitivity(problem).forward, {q: 1e-3 * move, t: 1e3})
    assert not messages and not changes[x][~free].any()
    assert np.abs(M @ changes[x] + 1e-3 * move)[free].max() < 1e-11
