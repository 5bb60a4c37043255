"""What every traffic model needs: the links' costs, and the cheapest routes between zones."""

import copy
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

import tntp

_LEAST_LOAD = 1e-9  # of a link's scale: a power below 1 has no finite slope at 0


class LinkCosts:
    """A link costs constant + time * (flow / scale)^power. `time` is 0 where there is no congestion."""

    def __init__(self, network: tntp.Network) -> None:
        congested = (network.power > 0) & (network.b > 0) & (network.time > 0)
        self.constant = network.time * (1 + np.where(network.power == 0, network.b, 0))
        self.time, self.power = np.where(congested, network.time, 0), np.where(congested, network.power, 1)
        capacity, b = np.where(congested, [network.capacity, network.b], 1)
        self.scale = capacity / b ** (1 / self.power)

    def __call__(self, volumes: np.ndarray) -> np.ndarray:
        return self.constant + self.time * (np.maximum(volumes, 0) / self.scale) ** self.power

    def slopes(self, volumes: np.ndarray) -> np.ndarray:
        load = np.maximum(volumes / self.scale, _LEAST_LOAD)
        return self.time * self.power / self.scale * load ** (self.power - 1)

    def of(self, links: np.ndarray) -> "LinkCosts":
        part = copy.copy(self)
        vars(part).update({name: values[links] for name, values in vars(self).items()})
        return part


class Trips:
    """The pairs of different zones that have demand."""

    def __init__(self, network: tntp.Network, demand: np.ndarray) -> None:
        if len(demand) != network.zones:
            raise ValueError(
                f"The network has {network.zones} zones, but the trips are between {len(demand)}."
            )
        self.network = network
        self.origin, self.destination = np.nonzero(demand - np.diag(demand.diagonal()))
        if not self.origin.size:
            raise ValueError("There is no demand between different zones.")
        self.demand = demand[self.origin, self.destination].astype(float)
        # The links that leave a node which routes may not pass through start at a copy of that node.
        self._size = network.nodes + min(network.first_thru, network.nodes)
        self.tail = self._exit(network.tail)
        self._starts, self.tree = np.unique(self._exit(self.origin), return_inverse=True)

    def _exit(self, nodes: np.ndarray) -> np.ndarray:
        return nodes + self.network.nodes * (nodes < self.network.first_thru)

    def cheapest(self, costs: np.ndarray) -> "Cheapest":
        # Of parallel links only the cheapest counts; a sparse matrix would add them up.
        order = np.argsort(costs)
        keys, first = np.unique((self.tail * self._size + self.network.head)[order], return_index=True)
        links = order[first]
        ends = self.tail[links].astype(np.int32), self.network.head[links].astype(np.int32)
        graph = sp.csr_array((costs[links], ends), shape=(self._size, self._size))
        distances, previous = dijkstra(graph, indices=self._starts, return_predecessors=True)
        least = distances[self.tree, self.destination]
        if (stranded := np.flatnonzero(np.isinf(least))).size:
            start, end = self.network.number(np.array([self.origin, self.destination])[:, stranded[0]])
            raise ValueError(f"There is demand from zone {start} to {end}, but no route.")
        return Cheapest(self, costs, least, previous, keys, links)


@dataclass(frozen=True)
class Cheapest:
    """A cheapest route for each pair."""

    trips: Trips
    link_costs: np.ndarray
    costs: np.ndarray
    previous: np.ndarray
    """For each origin, the node before each node, or a negative number if there is none."""
    keys: np.ndarray
    """tail * nodes + head, in order, for the links in `keyed`."""
    keyed: np.ndarray

    def relative_gap(self, volumes: np.ndarray) -> float:
        total = self.link_costs @ volumes
        return float(1 - self.trips.demand @ self.costs / total) if total else 0.0

    def links(self, pairs: np.ndarray) -> sp.csr_array:
        """One row for each of `pairs`, with a 1 for each link. All are traced back together, a link at a time."""
        route, tree, node = np.arange(pairs.size), self.trips.tree[pairs], self.trips.destination[pairs]
        rows, keys = [route[:0]], [route[:0]]
        while route.size:
            before = self.previous[tree, node].astype(np.int64)
            route, tree, node, before = (part[before >= 0] for part in (route, tree, node, before))
            rows.append(route)
            keys.append(before * self.previous.shape[1] + node)
            node = before
        columns = self.keyed[np.searchsorted(self.keys, np.concatenate(keys))]
        shape = pairs.size, self.link_costs.size
        return sp.csr_array((np.ones(columns.size), (np.concatenate(rows), columns)), shape=shape)
