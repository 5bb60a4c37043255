"""Traffic equilibrium: every route in use is a cheapest one. Without files, solves Braess's network."""

import argparse
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

import fbhf_model as fm
import tntp


@dataclass(frozen=True)
class Flows:
    """One flow per link and origin."""

    x: cp.Variable
    B: sp.csr_array
    """`B @ x` is the flow on each link."""
    conservation: cp.Constraint

    def on_links(self) -> np.ndarray:
        return self.B @ self.x.value


def braess() -> tuple[tntp.Network, np.ndarray]:
    """Six drivers go from node 1 to node 2. Links cost 10v, 50 + v, 50 + v, 10 + v and 10v."""
    tail, head = np.array([0, 0, 2, 2, 3]), np.array([2, 3, 1, 3, 1])
    time, slope, ones = np.array([1e-8, 50, 50, 10, 1e-8]), np.array([10, 1, 1, 1, 10]), np.ones(5)
    network = tntp.Network(4, 2, 0, tail, head, ones, ones, time, slope / time, ones, 0 * ones)
    return network, np.array([[0.0, 6.0], [0.0, 0.0]])


def _origins(demand: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Each zone that sends traffic to other zones, and its row of demands."""
    between = demand - np.diag(demand.diagonal())
    return [(origin, row) for origin, row in enumerate(between) if row.any()]


def _open_links(network: tntp.Network, origin: int) -> np.ndarray:
    return ((network.tail >= network.first_thru) | (network.tail == origin)) & (network.head != origin)


def _distances(network: tntp.Network, origin: int, costs: np.ndarray) -> np.ndarray:
    links = np.flatnonzero(_open_links(network, origin))
    links = links[np.argsort(costs[links])]
    # Of parallel links only the cheapest counts; a sparse matrix would add them up.
    ends, first = np.unique([network.tail[links], network.head[links]], axis=1, return_index=True)
    graph = sp.csr_array((costs[links[first]], tuple(ends)), shape=(network.nodes, network.nodes))
    return dijkstra(graph, indices=origin)


def origin_flows(network: tntp.Network, demand: np.ndarray) -> Flows:
    if len(demand) != network.zones:
        raise ValueError(f"The network has {network.zones} zones, but the trips are between {len(demand)}.")
    if not _origins(demand):
        raise ValueError("There is no demand between different zones.")
    links = sp.eye_array(network.tail.size, format="csc")
    nodes = sp.eye_array(network.nodes, format="csc")
    incidence = nodes[:, network.head] - nodes[:, network.tail]
    columns, blocks, arrivals = [], [], []
    for origin, row in _origins(demand):
        wanted = np.pad(row, (0, network.nodes - row.size))
        reached = np.isfinite(_distances(network, origin, network.time))
        if (stranded := np.flatnonzero((wanted > 0) & ~reached)).size:
            raise ValueError(f"There is demand from zone {origin + 1} to {stranded[0] + 1}, but no route.")
        # The origin's own row is left out: it follows from the others.
        visited = reached & ((np.arange(network.nodes) >= network.first_thru) | (wanted > 0))
        visited[origin] = False
        used = np.flatnonzero(_open_links(network, origin) & reached[network.tail] & visited[network.head])
        columns.append(links[:, used])
        blocks.append(incidence[:, used][np.flatnonzero(visited)])
        arrivals.append(wanted[visited])
    B = sp.hstack(columns, format="csr")
    x = cp.Variable(B.shape[1], nonneg=True, name="flow")
    return Flows(x, B, sp.block_diag(blocks, format="csr") @ x == np.concatenate(arrivals))


def _cost_terms(network: tntp.Network) -> tuple[np.ndarray, list[tuple[float, np.ndarray, np.ndarray]]]:
    """Constant costs, and (power, links, scale) for links that add time * (flow / scale)^power."""
    constant = network.time * (1 + np.where(network.power == 0, network.b, 0))
    congested = (network.power > 0) & (network.b > 0) & (network.time > 0)
    groups = []
    for power in np.unique(network.power[congested]).tolist():
        links = np.flatnonzero(congested & (network.power == power))
        groups.append((power, links, network.capacity[links] / network.b[links] ** (1 / power)))
    return constant, groups


def equilibrium(network: tntp.Network, demand: np.ndarray) -> tuple[fm.VariationalInequality, Flows]:
    """Wardrop's principle as a variational inequality with the operator B.T @ t(B @ x)."""
    flows = origin_flows(network, demand)
    constant, groups = _cost_terms(network)
    cost = cp.Constant(flows.B.T @ constant)
    for power, links, scale in groups:
        B = flows.B[links]
        cost += B.T @ cp.multiply(network.time[links], cp.power(B @ flows.x / scale, power))
    return fm.VariationalInequality(cost, flows.x, [flows.conservation]), flows


def beckmann(network: tntp.Network, demand: np.ndarray) -> tuple[cp.Problem, Flows]:
    """The convex program with the same solutions: minimise the sum of the link costs' integrals."""
    flows = origin_flows(network, demand)
    constant, groups = _cost_terms(network)
    total = (flows.B.T @ constant) @ flows.x
    for power, links, scale in groups:
        integral = cp.power(flows.B[links] @ flows.x / scale, power + 1, approx=power.is_integer())
        total += (network.time[links] * scale / (power + 1)) @ integral
    return cp.Problem(cp.Minimize(total), [flows.conservation]), flows


def link_costs(network: tntp.Network, volumes: np.ndarray) -> np.ndarray:
    costs, groups = _cost_terms(network)
    for power, links, scale in groups:
        costs[links] += network.time[links] * (np.maximum(volumes[links], 0) / scale) ** power
    return costs


def relative_gap(network: tntp.Network, demand: np.ndarray, volumes: np.ndarray) -> float:
    """The share of the total cost that cheapest routes would save, at today's link costs."""
    costs, least = link_costs(network, volumes), 0.0
    for origin, row in _origins(demand):
        zones = np.flatnonzero(row)
        least += row[zones] @ _distances(network, origin, costs)[zones]
    return float(1 - least / (costs @ volumes)) if costs @ volumes else 0.0


def main(arguments: list[str] | None = None) -> np.ndarray:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("net", nargs="?", help="a TNTP net file")
    parser.add_argument("trips", nargs="?", help="its trips file")
    files = parser.parse_args(arguments)
    if files.net and not files.trips:
        parser.error("give both a net file and a trips file, or neither")
    try:
        network, demand = (
            (tntp.read_network(files.net), tntp.read_trips(files.trips)) if files.net else braess()
        )
        problem, flows = equilibrium(network, demand)
    except (OSError, ValueError) as error:
        parser.exit(1, f"{parser.prog}: {error}\n")
    problem.solve()
    if flows.x.value is None:
        parser.exit(1, f"status: {problem.status}\n")
    volumes = flows.on_links()
    costs = link_costs(network, volumes)
    print(f"{'from':>5} {'to':>5} {'flow':>14} {'cost':>12}")
    for tail, head, volume, cost in zip(network.tail + 1, network.head + 1, volumes, costs):
        print(f"{tail:5d} {head:5d} {volume:14.4f} {cost:12.4f}")
    print(f"status: {problem.status}")
    print(f"relative gap: {relative_gap(network, demand, volumes):.1e}")
    print(f"total cost: {costs @ volumes:.4f}")
    return volumes


if __name__ == "__main__":
    main()
