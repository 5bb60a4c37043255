"""The identities that each cone's linearisation must satisfy."""

import numpy as np
import pytest
import scipy.sparse as sp

from fbhf_solvers.starters.interior.barrier import Orthant
from fbhf_solvers.starters.interior.nonsymmetric import TripleBarrier
from fbhf_solvers.starters.interior.second_order import SecondOrderBarrier
from fbhf_solvers.starters.interior.semidefinite import SemidefiniteBarrier
from fbhf_solvers.starters.interior.triple_calculus import shadow, third_derivative

BARRIERS = {
    "orthant": lambda: Orthant(5),
    "second order": lambda: SecondOrderBarrier(np.array([3, 1, 6, 2])),
    "semidefinite": lambda: SemidefiniteBarrier(3, 2),
    "exponential": lambda: TripleBarrier(np.zeros(4)),
    "power": lambda: TripleBarrier(np.array([0.5, 0.1, 0.8])),
}


def interior_pair(barrier, seed):
    rng = np.random.default_rng(seed)
    return (size * (barrier.centre() + rng.uniform(-0.2, 0.2, barrier.size)) for size in (3.0, 0.1))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", BARRIERS)
def test_the_scaling_maps_the_price_to_the_slack(name, seed):
    barrier = BARRIERS[name]()
    s, lam = interior_pair(barrier, seed)
    barrier.update(s, lam)
    diagonal, entries, coefficients = barrier.scaling()
    image = diagonal * lam
    if entries.size:
        U = sp.csc_array((entries, barrier.pattern.indices, barrier.pattern.indptr), barrier.pattern.shape)
        image += U @ (coefficients * (U.T @ lam))
    assert image == pytest.approx(s)


@pytest.mark.parametrize("name", BARRIERS)
def test_a_central_pair_has_nothing_to_correct(name):
    barrier = BARRIERS[name]()
    centre = barrier.centre()
    with np.errstate(all="ignore"):
        barrier.update(2 * centre, 3 * centre)
    assert centre @ centre == pytest.approx(barrier.degree)
    assert barrier.target(6.0, 0 * centre, 0 * centre) == pytest.approx(0, abs=1e-7)
    # Along the ray to the apex, the second-order term is known: (1 − t)² μ = μ − 2tμ + t²μ.
    assert barrier.target(6.0, -2 * centre, -3 * centre) == pytest.approx(2 * centre, abs=1e-6)


@pytest.mark.parametrize("name", BARRIERS)
def test_the_longest_step_stops_at_or_before_the_apex(name):
    barrier = BARRIERS[name]()
    s, lam = interior_pair(barrier, 0)
    with np.errstate(all="ignore"):
        barrier.update(s, lam)
        primal, dual = barrier.longest(-2 * s, lam)
    assert 0.35 < primal <= 0.5 + 1e-12 and dual >= 1


@pytest.mark.parametrize("way", ["_schur_by_entries", "_schur_by_columns"])
def test_a_semidefinite_schur_complement_matches_solves_with_its_columns(way):
    rng, barrier = np.random.default_rng(0), SemidefiniteBarrier(7, 1)
    barrier.update(*(barrier.centre() + 0.1 * rng.normal(size=(2, barrier.size))))
    G = rng.normal(size=(barrier.size, 5)) * (rng.random((barrier.size, 5)) < 0.2)
    expected = np.array([barrier.solve(column) for column in G.T]) @ G
    assert getattr(barrier, way)(sp.csr_array(G.T)) == pytest.approx(expected)


@pytest.mark.parametrize("p", [0.0, 0.5, 0.15])
def test_a_triple_cones_derivatives_match_differences_of_its_barrier(p):
    def barrier(s):
        x, y, z = s
        if p:
            return -np.log(x ** (2 * p) * y ** (2 - 2 * p) - z * z) - (1 - p) * np.log(x) - p * np.log(y)
        return -np.log(y * np.log(z / y) - x) - np.log(y * z)

    def gradient(s):
        return np.array([barrier(s + 1e-30j * unit).imag / 1e-30 for unit in np.eye(3)])

    rng, h = np.random.default_rng(0), 1e-4
    s, (u, v) = TripleBarrier(np.array([p])).centre() + rng.uniform(-0.2, 0.2, 3), rng.normal(size=(2, 3))
    third = sum(a * b * gradient(s + h * (a * u + b * v)) for a in (1, -1) for b in (1, -1)) / (4 * h * h)
    assert third_derivative(p, tuple(s), tuple(u), tuple(v)) == pytest.approx(third, rel=1e-4, abs=1e-5)
    assert shadow(p, tuple(-gradient(s))) == pytest.approx(s)
