"""Traffic assignment to a relative gap of 1e-6, against AequilibraE's biconjugate Frank-Wolfe method.

Each time runs from the network in memory to the link flows, and leaves out imports and loading kernels. Both
gaps are then recomputed from those flows by one function.
"""

import argparse
import importlib
import importlib.util
import os
import sys
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "examples"))
tntp, routes, traffic = map(importlib.import_module, ("tntp", "routes", "traffic"))

GAP, TARGET = 1e-6, 0.5
NETWORKS = ("Anaheim", "Barcelona")
_MOST_ITERATIONS = 100_000  # so that the gap, and not the count, stops the peer


class Timing(NamedTuple):
    seconds: float
    gap: float
    iterations: int


def load(data: Path, name: str) -> tuple[Any, np.ndarray]:
    network = tntp.read_network(Path(data, "tntp", f"{name}_net.tntp"))
    return network, tntp.read_trips(Path(data, "tntp", f"{name}_trips.tntp"), network)


def time_ours(network: Any, demand: np.ndarray, gap: float = GAP) -> Timing:
    routes.assign(network, demand, max(gap, 1e-3))  # loads the kernels
    start = time.perf_counter()
    found = routes.assign(network, demand, gap)
    seconds = time.perf_counter() - start
    return Timing(seconds, traffic.relative_gap(network, demand, found.volumes), found.rounds)


def has_aequilibrae() -> bool:
    return importlib.util.find_spec("aequilibrae") is not None


def time_aequilibrae(network: Any, demand: np.ndarray, gap: float = GAP) -> Timing:
    """On all the cores, which is its default."""
    os.environ.setdefault("AEQ_SHOW_PROGRESS", "FALSE")
    importlib.import_module("aequilibrae")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start = time.perf_counter()
        assignment = _assignment(network, demand)
        assignment.max_iter, assignment.rgap_target = _MOST_ITERATIONS, gap
        assignment.execute(log_specification=False)
        seconds = time.perf_counter() - start
        volumes = assignment.results()["PCE_tot"].reindex(np.arange(network.tail.size) + 1).fillna(0)
    reached = traffic.relative_gap(network, demand, volumes.to_numpy())
    return Timing(seconds, reached, assignment.assignment.iter)


def _assignment(network: Any, demand: np.ndarray) -> Any:
    import pandas as pd
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.paths import Graph, TrafficAssignment, TrafficClass

    if network.first_thru not in (0, network.zones):
        raise ValueError("AequilibraE lets routes pass through every zone, or through none.")
    constant, zones = network.power == 0, np.arange(network.zones) + 1
    graph = Graph()
    graph.network = pd.DataFrame(
        {
            "link_id": np.arange(network.tail.size) + 1,
            "a_node": network.tail + 1,
            "b_node": network.head + 1,
            "direction": 1,
            "capacity": network.capacity,
            # It refuses a power below 1, so a constant cost is written with b = 0.
            "time": network.time * (1 + constant * network.b),
            "b": np.where(constant, 0.0, network.b),
            "power": np.where(constant, 1.0, network.power),
        }
    )
    # It would join two links that end at a node with no way out, and send traffic through them.
    graph.network = graph.network[np.isin(network.head, network.tail) | (network.head < network.zones)]
    graph.prepare_graph(zones)
    graph.set_graph("time")
    graph.set_blocked_centroid_flows(bool(network.first_thru))
    matrix = AequilibraeMatrix()
    matrix.create_empty(zones=network.zones, matrix_names=["trips"], memory_only=True)
    matrix.index[:], matrix.matrices[:, :, 0] = zones, demand
    matrix.computational_view(["trips"])
    assignment = TrafficAssignment()
    assignment.set_classes([TrafficClass("cars", graph, matrix)])
    assignment.set_vdf("BPR")
    assignment.set_vdf_parameters({"alpha": "b", "beta": "power"})
    assignment.set_capacity_field("capacity")
    assignment.set_time_field("time")
    assignment.set_algorithm("bfw")
    return assignment


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*", default=NETWORKS)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds tntp/")
    arguments = parser.parse_args()
    for name in arguments.networks:
        model = load(arguments.data, name)
        ours = time_ours(*model)
        print(f"{name}: ours {ours.seconds:.2f} s, gap {ours.gap:.1e}, {ours.iterations} rounds", flush=True)
        if not has_aequilibrae():
            print("  AequilibraE is not installed")
            continue
        peer = time_aequilibrae(*model)
        ratio = ours.seconds / peer.seconds
        print(f"  AequilibraE {peer.seconds:.2f} s, gap {peer.gap:.1e}, {peer.iterations} iterations")
        print(
            f"  ratio {ratio:.2f}, target {TARGET}: {'met' if ratio <= TARGET and ours.gap <= GAP else 'missed'}"
        )


if __name__ == "__main__":
    main()
