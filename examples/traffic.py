"""Traffic equilibrium: every route in use is a cheapest one. Without files, solves Braess's network.

The command generates routes (routes.py). `equilibrium` and `beckmann` state the same model in one piece, with a
flow for each link and origin, which suits small networks.
"""

import argparse
import sys
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

import fbhf_model as fm
import tntp
from roads import LinkCosts, Trips
from routes import assign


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


def _reached(network: tntp.Network, origin: int) -> np.ndarray:
    links = _open_links(network, origin)
    ends = network.tail[links].astype(np.int32), network.head[links].astype(np.int32)
    graph = sp.csr_array((np.ones(links.sum()), ends), shape=(network.nodes, network.nodes))
    return np.isin(np.arange(network.nodes), breadth_first_order(graph, origin, return_predecessors=False))


def origin_flows(network: tntp.Network, demand: np.ndarray) -> Flows:
    Trips(network, demand).cheapest(network.time)  # refuses demand that no route serves
    links = sp.eye_array(network.tail.size, format="csc")
    nodes = sp.eye_array(network.nodes, format="csc")
    incidence = nodes[:, network.head] - nodes[:, network.tail]
    columns, blocks, arrivals = [], [], []
    for origin, row in _origins(demand):
        wanted = np.pad(row, (0, network.nodes - row.size))
        reached = _reached(network, origin)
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
    costs, groups = LinkCosts(network), []
    for power in np.unique(costs.power[costs.time > 0]).tolist():
        links = np.flatnonzero((costs.time > 0) & (costs.power == power))
        groups.append((power, links, costs.scale[links]))
    return costs.constant, groups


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
    return LinkCosts(network)(volumes)


def relative_gap(network: tntp.Network, demand: np.ndarray, volumes: np.ndarray) -> float:
    """The share of the total cost that cheapest routes would save, at today's link costs."""
    if not _origins(demand):
        return float(link_costs(network, volumes) @ volumes > 0)
    return Trips(network, demand).cheapest(link_costs(network, volumes)).relative_gap(volumes)


def _show_progress(round_: int, routes: int, gap: float) -> None:
    print(f"round {round_:3d}: {routes:7d} routes, relative gap {gap:.1e}", file=sys.stderr, flush=True)


def main(arguments: list[str] | None = None) -> np.ndarray:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("net", nargs="?", help="a TNTP net file")
    parser.add_argument("trips", nargs="?", help="its trips file")
    parser.add_argument("--gap", type=float, default=1e-6, help="the relative gap to reach (default: 1e-6)")
    files = parser.parse_args(arguments)
    if files.net and not files.trips:
        parser.error("give both a net file and a trips file, or neither")
    if not 0 < files.gap < 1:
        parser.error("--gap must be between 0 and 1")
    try:
        network, demand = braess()
        if files.net:
            network = tntp.read_network(files.net)
            demand = tntp.read_trips(files.trips, network)
        found = assign(network, demand, files.gap, _show_progress if sys.stderr.isatty() else None)
    except (OSError, ValueError) as error:
        parser.exit(1, f"{parser.prog}: {error}\n")
    volumes = found.volumes
    costs = link_costs(network, volumes)
    print(f"{'from':>5} {'to':>5} {'flow':>14} {'cost':>12}")
    for tail, head, volume, cost in zip(
        network.number(network.tail), network.number(network.head), volumes, costs
    ):
        print(f"{tail:5d} {head:5d} {volume:14.4f} {cost:12.4f}")
    print(f"status: {found.status}")
    print(f"relative gap: {found.gap:.1e}")
    print(f"total cost: {costs @ volumes:.4f}")
    return volumes


if __name__ == "__main__":
    main()
