"""Each family of the applied race solves with default options, in each of its forms, and so do its rivals."""

from functools import partial

import numpy as np
import pytest

from applied import field_rivals, plain_newton
from applied.common import ACCURACY
from applied.driving import crossing
from applied.electricity import hobbs, risky
from applied.grids import obstacle
from applied.growth import ramsey
from applied.one_country import stdcge
from applied.pricing import bertrand
from applied.spatial_prices import spatial
from applied.trade import caliendo_parro, gtap

FORMS = {
    "stdcge": partial(stdcge, 10),
    "gtap": partial(gtap, (6, 6)),
    "gtap with flows": partial(gtap, (6, 6), flows=True),
    "gtap with a large shock": partial(gtap, (6, 6), shock=1.45),
    "gtap in scalars": partial(gtap, (4, 3), scalar=True),
    "caliendo_parro": partial(caliendo_parro, (8, 8)),
    "spatial": partial(spatial, (15, 4)),
    "ramsey": partial(ramsey, 60),
    "ramsey in scalars": partial(ramsey, 12, scalar=True),
    "hobbs as conditions": partial(hobbs, (9, 8), form="mcp"),
    "hobbs as a game": partial(hobbs, (9, 8), form="game"),
    "risky as a game": partial(risky, 10, form="game"),
    "risky as conditions": partial(risky, 10, form="mcp"),
    "crossing": partial(crossing, (3, 15)),
    "bertrand as a game": partial(bertrand, 30, form="game"),
    "bertrand as conditions": partial(bertrand, 30, form="mcp"),
    "obstacle with wind": partial(obstacle, 30, wind=100),
}


@pytest.mark.parametrize("seed", range(1, 6))
@pytest.mark.parametrize("form", FORMS)
def test_default_options_solve(form, seed):
    problem, check = FORMS[form](seed)
    problem.solve()
    assert problem.status == "optimal"
    assert check() <= ACCURACY


def test_hosoes_table_gives_the_published_utility():
    problem, check = stdcge(2)
    problem.solve()
    assert check() <= ACCURACY


@pytest.mark.parametrize("form", ["stdcge", "gtap", "caliendo_parro", "ramsey", "obstacle with wind"])
def test_plain_newton_passes_a_check_that_the_start_fails(form):
    conditions, check = plain_newton.as_written(FORMS[form])
    assert plain_newton.solve(conditions, time_limit=0) == 0
    assert check() > ACCURACY
    plain_newton.solve(conditions)
    assert check() <= ACCURACY


def test_clarabel_solves_the_same_power_market():
    problem, check = hobbs((9, 8), form="qp")
    problem.solve(solver="CLARABEL")
    assert check() <= ACCURACY


def test_ipopts_cars_keep_apart():
    pytest.importorskip("casadi")
    one, other = field_rivals.ipopt_crossing((2, 15))
    assert np.linalg.norm(one - other, axis=1).min() >= 1 - 1e-6


def test_a_fixed_entry_with_no_terms_does_not_hold_up_the_interior_point_method():
    problem, check = hobbs((30, 24), 0, form="game")
    problem.solve(max_iters=100)
    assert problem.status == "optimal" and check() <= 1e-4
