"""Models written with loops are compiled as arrays, and stay the same models."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fbhf_model as fm
from fbhf_model.compiler.batching import rows
from fbhf_model.compiler.compiled import Compiled
from fbhf_model.compiler.operator import jacobian_plan, tape, tape_builder
from fbhf_model.expressions import deadline
from fbhf_model.expressions.node_values import NodeValues


@pytest.fixture
def always(monkeypatch):
    """Small models take the paths of large ones."""
    monkeypatch.setattr(rows, "FEWEST_BATCHED", 0)
    monkeypatch.setattr(tape, "_SMALL", 0)
    monkeypatch.setattr(jacobian_plan, "_FEW_COPIES", 0)


def random_operator(rng):
    """Positive scalars built from each other, and from small and large arrays of each other."""
    variables = [cp.Variable(shape) for shape in [(), (), (), (3,), (2, 2), (40,)]]
    weight, table = cp.Parameter(value=0.7), cp.Parameter(50, value=rng.uniform(0.5, 1.5, 50))
    pool = [
        *variables[:3],
        *variables[3],
        variables[4][0, 1],
        variables[4].T[0, 1],
        variables[5][7],
        variables[5][-1],
    ]

    def pick():
        return pool[rng.integers(len(pool))]

    def several(count):
        return cp.hstack([pick() for _ in range(count)])

    def number():
        return [rng.uniform(0.5, 1.5), weight, table[rng.integers(50)], 2 * weight + 0.1][rng.integers(4)]

    makers = [
        lambda: pick() * number() + pick() / number() + number(),
        lambda: pick() * pick() / (1 + pick()),
        lambda: cp.exp(-pick()) + cp.log1p(pick()),
        lambda: fm.power(pick(), rng.uniform(-1, 1)),
        lambda: cp.power(pick(), weight) + cp.power(pick(), 1) * cp.power(pick(), 0),
        lambda: (lambda u: cp.sqrt(u) * cp.exp(-u) + 2 * u / (3 + u))(pick()),
        lambda: cp.maximum(pick(), pick(), 0.3) + cp.huber(pick(), 0.8),
        lambda: cp.sum(several(5)) / 5,
        lambda: cp.prod(cp.sqrt(several(3))),
        lambda: cp.sum_squares(several(3)) / (1 + cp.sum_squares(several(2))),
        lambda: (rng.uniform(0, 1, (2, 3)) @ several(3))[1],
        lambda: (variables[4] @ several(2)) @ several(2) / 4,
        lambda: cp.sum(cp.multiply(cp.vstack([several(2), several(2)]), several(2)[None]), axis=1)[0] / 2,
        lambda: cp.norm(several(3)) / 2 + cp.log_sum_exp(several(2)) / 2,
        lambda: cp.sum(cp.sqrt(variables[5] * pick())) / 40,
        lambda: (rng.uniform(0, 0.05, (40, 40)) @ cp.sqrt(several(40)))[3],
        lambda: fm.given(pick()) * fm.grad(cp.square(variables[0]) * variables[1], variables[0]),
    ]
    for _ in range(25):
        pool.append(makers[rng.integers(len(makers) - 1)]() if rng.random() < 0.95 else makers[-1]())
    operators = [pick() - pick(), pick(), 1.5, several(3) - 1, cp.exp(-variables[4]) * pick()]
    return (
        [*operators, variables[5] / (cp.sum(variables[5]) + pick()) + several(40)],
        variables,
        [weight, table],
    )


def flat(expressions):
    """By CVXPY's own arithmetic. Its `.value` would take exponential time on what they share."""
    point = NodeValues()
    return np.concatenate([np.ravel(point.value(expression), order="F") for expression in expressions])


@pytest.mark.parametrize("seed", range(25))
def test_operator_and_jacobian_are_those_of_cvxpy(always, seed):
    rng = np.random.default_rng(seed)
    operators, variables, (weight, table) = random_operator(rng)
    problem = fm.Inclusion(operators, variables)
    compiled = Compiled(problem._model())

    def written(x):
        for variable, value in compiled.values(x).items():
            variable.value = value
        return flat(problem.operators)

    for _ in range(2):
        form, (x, move) = compiled.problem, rng.uniform(0.5, 1.5, (2, compiled.layout.size))
        assert_allclose(form.operator(x), written(x), rtol=1e-11, atol=1e-12)
        slope = form.psd @ move + form.linear @ move
        for term in form.terms:
            slope += term.left @ (term.field.jacobian(term.argument(x)) @ (term.inner @ move))
        differences = (written(x + 1e-6 * move) - written(x - 1e-6 * move)) / 2e-6
        assert_allclose(slope, differences, rtol=1e-5, atol=1e-6)
        weight.value, table.value = 0.4, rng.uniform(0.5, 1.5, 50)
        assert compiled.refresh(compiled.changes())


def markets(count, scalar, tax=0.1):
    """Supply meets isoelastic demand in each market, with a cost that rises with the total."""
    rng = np.random.default_rng(0)
    level, elasticity = rng.uniform(1, 3, count), rng.uniform(0.5, 2, count)
    if not scalar:
        p, q = (cp.Variable(count, nonneg=True, value=np.ones(count)) for _ in range(2))
        cost = cp.exp(q / 5) + cp.sqrt(1 + cp.sum(q)) / count + tax
        conditions = [fm.perp(cost >= p, q), fm.perp(q >= cp.multiply(level, fm.power(p, -elasticity)), p)]
        return fm.ComplementarityProblem(conditions), p
    p, q = ([cp.Variable(nonneg=True, value=1, name=f"{name}{k}") for k in range(count)] for name in "pq")
    common = cp.sqrt(1 + cp.sum(cp.hstack(q))) / count
    conditions = {
        "profit": [fm.perp(cp.exp(q[k] / 5) + common + tax >= p[k], q[k]) for k in range(count)],
        "market": [fm.perp(q[k] >= level[k] * fm.power(p[k], -elasticity[k]), p[k]) for k in range(count)],
    }
    return fm.ComplementarityProblem(conditions), cp.hstack(p)


def test_loops_and_arrays_give_the_same_solution_and_sensitivity():
    tax, found = cp.Parameter(value=0.1), []
    for scalar in (False, True):
        problem, prices = markets(70, scalar, tax)
        problem.solve(tol=1e-9)
        found.append([prices.value, fm.sensitivity(problem).jacobian(prices, tax)])
    assert_allclose(*found, rtol=1e-5)
    assert {row.name for row in fm.report(problem).rows} >= {"profit[3]", "market[69]"}
    labels = " ".join(term.label for term in fm.explain(problem).monotone)
    assert "exp(q0 / 5)" in labels and "Combination" not in labels


def test_the_number_of_operations_does_not_grow_with_the_loops(monkeypatch):
    calls, apply = [], tape_builder.Program._apply
    monkeypatch.setattr(tape_builder.Program, "_apply", lambda *all: calls.append(1) or apply(*all))
    Compiled(markets(150, scalar=True)[0]._model())
    assert len(calls) <= 5


@pytest.mark.parametrize(
    ("term", "verdict"),
    [
        (lambda u: u * cp.abs(u) + cp.exp(2 * u), "proved"),
        (lambda u: 2 * u + cp.nlp.sin(u), "proved"),
        (lambda u: u + 3 * cp.nlp.sin(u), "unverified"),
        (lambda u: cp.exp(u) - cp.exp(-u) + u**3, "proved"),
        (lambda u: -u, "refuted"),
    ],
)
def test_the_monotonicity_rules_see_through_batches(always, term, verdict):
    x = [cp.Variable() for _ in range(6)]
    flows = [term(a - b) for a, b in zip(x, x[1:])]
    problem = fm.Inclusion([out - into for out, into in zip([*flows, 0], [0, *flows])], x)
    assert fm.explain(problem).monotonicity == verdict


def test_terms_that_cancel_leave_nothing(always):
    x, y = cp.Variable(), cp.Variable()
    operators = [0.1 * y + 0.2 * y - 0.3 * y + x, y + 0.1 + 0.2 - 0.3]
    form = Compiled(fm.Inclusion(operators, [x, y])._model()).problem
    assert ((form.psd + form.linear).toarray() == np.eye(2)).all() and not form.offset.any()


def test_an_error_names_the_term_as_written(always):
    x, y, rate = cp.Variable(name="x"), cp.Variable(name="y"), cp.Parameter(name="rate", value=0.0)
    problem = fm.Inclusion([cp.exp(x) - 2, y / rate - 1], [x, y])
    for _ in range(2):  # when it is first compiled, and when the parameter changes
        rate.value = 0.0
        with pytest.raises(fm.ModelError, match="y / rate divides by zero"):
            problem.solve()
        rate.value = 2.0
        problem.solve()
        assert y.value == pytest.approx(2, rel=1e-5)


def test_a_nest_within_the_limit_is_not_made_too_deep(always):
    x = cp.Variable()
    y, nest = cp.Variable(), x
    for _ in range(140):
        nest = cp.nlp.sin(nest + y)
    form, expected = Compiled(fm.Inclusion([nest, y], [x, y])._model()).problem, 0.3
    for _ in range(140):
        expected = np.sin(expected + 0.1)
    assert_allclose(form.operator(np.array([0.3, 0.1])), [expected, 0.1])


def test_a_report_gives_each_condition_its_own_value(always):
    rng = np.random.default_rng(0)
    x = [
        cp.Variable(shape, nonneg=True, value=rng.uniform(1, 2, shape))
        for shape in [(), (2, 2), (40,), (), (3,)]
    ]
    slacks = {f"c{k}": cp.log(v) * x[0] - cp.sum(x[k - 1]) for k, v in enumerate(x)}
    problem = fm.ComplementarityProblem({name: fm.perp(slacks[name] >= 0, v) for name, v in zip(slacks, x)})
    found = {row.name: row.value for row in fm.report(problem).rows}
    for name, slack in slacks.items():
        for at in np.ndindex(slack.shape):
            assert found[f"{name}{list(at) or ''}"] == pytest.approx(slack.value[at])


def test_the_worst_conditions_are_not_sought_past_the_time_limit(monkeypatch):
    problem, _ = markets(5, scalar=True)
    fm.explain(problem)
    monkeypatch.setattr(deadline, "_GRACE", -1.0)
    with pytest.warns(UserWarning, match=r"time limit was reached. The residual is \S+ fm.report"):
        problem.solve(time_limit=0)
    assert problem.status == "user_limit" and len(fm.report(problem).rows) == 10
