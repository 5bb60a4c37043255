"""Seeded random models get no false status, value or derivative. `--random-models N` runs more of them."""

import pytest

from random_models import FAMILIES, family_of, model, outcomes, run
from random_models.families import TURNS
from random_models.outcomes import CRASH, FALSE, UNDECIDED, UNSOLVED
from random_models.printing import description

# Enough seeds for a share to mean something, and few enough to spread over the workers.
BATCH = 100
# A few in a hundred are too badly scaled to solve in so few steps.
MOST_UNSOLVED = 0.1
# Beyond this the generator would be checking too little.
MOST_UNDECIDED = 0.06

pytestmark = pytest.mark.filterwarnings("ignore")


def pytest_generate_tests(metafunc):
    if "seeds" in metafunc.fixturenames:
        firsts = range(0, metafunc.config.getoption("--random-models"), BATCH)
        metafunc.parametrize("seeds", [range(first, first + BATCH) for first in firsts], ids=str)


def test_no_answer_is_false(seeds):
    found = {seed: run(seed) for seed in seeds}

    def those(*verdicts):
        return [f"{seed}, {family_of(seed)}: {o.reason}" for seed, o in found.items() if o.verdict in verdicts]

    assert not those(FALSE, CRASH), "\n".join(those(FALSE, CRASH))
    assert len(those(UNSOLVED)) <= MOST_UNSOLVED * len(seeds), "\n".join(those(UNSOLVED))
    assert len(those(UNDECIDED)) <= MOST_UNDECIDED * len(seeds), "\n".join(those(UNDECIDED))


@pytest.mark.parametrize("seed", [716, 2443, 5580, 5971, 11491, 17405, 18767, 19121])
def test_models_whose_units_differ_by_many_orders(seed):
    assert run(seed).verdict not in (FALSE, CRASH)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_solver_that_stops_early_is_caught(family, monkeypatch):
    def hasty(problem, **options):
        return outcomes.status_of(problem, **options, tol=0.5, algorithm="fbf")

    monkeypatch.setattr("random_models.convex.status_of", hasty)
    monkeypatch.setattr("random_models.equilibria.status_of", hasty)
    assert any(run(seed).verdict == FALSE for seed in range(300) if family_of(seed) == family)


def test_a_model_depends_on_its_seed_alone():
    seeds = range(len(TURNS))
    forwards = [description(model(seed)) for seed in seeds]
    assert [description(model(seed)) for seed in reversed(seeds)] == forwards[::-1]
