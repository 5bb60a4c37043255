import math
import os

import numpy as np
import pytest
import scipy.sparse as sp

from fbhf_solvers.linear import LinearMap
from fbhf_solvers.linear.systems import SaddleSystem, Weights, is_positive_definite
from fbhf_solvers.runtime import memory

resource = pytest.importorskip("resource")
MB = 2**20


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"own": "0::/a/b", "a/b/memory.max": "max", "a/memory.max": "700", "c/memory.max": "1"}, 700),
        ({"own": "0::/a", "a/memory.max": "700", "a/memory.high": "600"}, 600),
        (
            {
                "own": "5:cpu:/c\n4:memory:/a/b",
                "memory/memory.limit_in_bytes": "9223372036854771712",
                "memory/a/memory.limit_in_bytes": "500",
                "memory/a/b/memory.limit_in_bytes": "800",
                "memory/c/memory.limit_in_bytes": "1",
            },
            500,
        ),
        ({"own": "4:memory:/docker/id", "memory/memory.limit_in_bytes": "400"}, 400),
        ({"own": "4:memory:/docker/id/job", "memory/job/memory.limit_in_bytes": "300"}, 300),
        ({"own": "damaged", "memory.max": "200"}, 200),
        ({"own": "0::/", "memory.max": ""}, math.inf),
        ({}, math.inf),
    ],
)
def test_the_tightest_group_counts(tmp_path, files, expected):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert memory.cgroup_limit(tmp_path, tmp_path / "own") == expected


@pytest.fixture
def limit(tmp_path, monkeypatch):
    """Sets limits, in MB, on a process that maps 90, has 30 of data and keeps 20 resident."""
    usage = tmp_path / "statm"
    usage.write_text(
        " ".join(str(size * MB // os.sysconf("SC_PAGE_SIZE")) for size in (90, 20, 1, 1, 0, 30, 0))
    )
    monkeypatch.setattr(memory, "_USAGE", usage)

    def limit(group=math.inf, **own):
        limits = {getattr(resource, name): size * MB for name, size in own.items()}
        monkeypatch.setattr(memory, "cgroup_limit", lambda: group * MB)
        monkeypatch.setattr(
            resource, "getrlimit", lambda kind: (limits.get(kind, resource.RLIM_INFINITY), -1)
        )

    return limit


@pytest.mark.parametrize(
    ("limits", "left"),
    [
        ({"group": 100}, 80),
        ({"RLIMIT_AS": 100}, 10),
        ({"RLIMIT_DATA": 100}, 70),
        ({"group": 50, "RLIMIT_AS": 200, "RLIMIT_DATA": 100}, 30),
        ({"RLIMIT_AS": 50}, 0),
    ],
)
def test_what_is_in_use_counts_against_each_limit(limit, limits, left):
    limit(**limits)
    assert memory.available_memory() == left * MB


def test_a_factor_that_would_not_fit_is_not_made(limit):
    n = 1500
    S = sp.random_array((n, n), density=5 / n, random_state=np.random.default_rng(0))
    J, weights = (
        LinearMap.of(sp.csr_array(S + S.T + 20 * sp.eye_array(n))),
        (Weights(np.ones(n)), Weights(np.ones(0))),
    )
    for group, fits in (math.inf, True), (22, False):
        limit(group)
        cost = SaddleSystem(LinearMap((0, n)), np.ones(n), np.ones(0)).estimate(J, True, *weights)
        assert (cost.bytes < math.inf) == fits and is_positive_definite(J, 0.0, math.inf) is (fits or None)
