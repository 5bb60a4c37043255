import csv
import sys

import numpy as np
import pytest

import routes
import tntp
import traffic


def grid(seed, side=4, zones=5):
    """Two-way streets with mixed powers, some constant costs and some parallel links."""
    random, index = np.random.default_rng(seed), np.arange(side * side).reshape(side, side)
    ends = np.hstack([[part[:-1].ravel(), part[1:].ravel()] for part in (index, index.T)])
    ends = random.permutation(side * side)[np.hstack([ends, ends[::-1], ends[:, :4]])]
    capacity, time = random.uniform(1, 4, (2, ends.shape[1]))
    b, power = random.choice([0, 0.15, 1], time.size), random.choice([0.0, 1, 2, 4], time.size)
    network = tntp.Network(side * side, zones, seed % 2, *ends, capacity, time, time, b, power, 0 * time)
    return network, random.uniform(0, 4, (zones, zones))


@pytest.mark.parametrize("seed", range(4))
def test_generated_routes_give_the_costs_of_beckmanns_program(seed):
    network, demand = grid(seed)
    found = routes.assign(network, demand, gap=1e-9)
    assert found.status == "optimal" and -1e-12 <= found.gap <= 1e-9
    problem, flows = traffic.beckmann(network, demand)
    problem.solve(solver="CLARABEL")
    costs = [traffic.link_costs(network, volumes) for volumes in (found.volumes, flows.on_links())]
    np.testing.assert_allclose(*costs, rtol=2e-3)
    arriving = np.bincount(network.head, found.volumes) - np.bincount(network.tail, found.volumes)
    np.testing.assert_allclose(arriving, np.pad(demand.sum(axis=0) - demand.sum(axis=1), (0, 11)), atol=1e-9)


def test_the_whole_model_has_the_same_equilibrium():
    problem, flows = traffic.equilibrium(*traffic.braess())
    problem.solve()
    np.testing.assert_allclose(flows.on_links(), routes.assign(*traffic.braess()).volumes, rtol=1e-4)


def test_a_gap_that_is_not_reached_is_not_optimal(monkeypatch):
    monkeypatch.setattr(routes, "_rebalanced", lambda known, *_: known)
    found = routes.assign(*traffic.braess())
    assert found.status == "user_limit" and found.gap > 0.1


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_is_shown_only_on_a_terminal(terminal, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    traffic.main([])
    printed = capsys.readouterr()
    assert ("round   1" in printed.err) == terminal and "round" not in printed.out
    assert [line.split(":")[0] for line in printed.out.splitlines()[-3:]] == [
        "status",
        "relative gap",
        "total cost",
    ]


@pytest.mark.parametrize("name", ["Anaheim", "Barcelona"])
def test_cities_reach_the_published_cost(data, name):
    network = tntp.read_network(data / "tntp" / f"{name}_net.tntp")
    found = routes.assign(network, tntp.read_trips(data / "tntp" / f"{name}_trips.tntp"))
    with open(data / "tntp" / "reference.csv") as file:
        published = next(float(row["total_cost"]) for row in csv.DictReader(file) if row["name"] == name)
    assert 0 <= found.gap <= 1e-6 and found.rounds <= 20
    assert traffic.link_costs(network, found.volumes) @ found.volumes == pytest.approx(published, rel=1e-4)
