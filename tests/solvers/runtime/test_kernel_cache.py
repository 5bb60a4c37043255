import errno
import importlib
import sys
from pathlib import Path

import pytest

CALLEE = """
from fbhf_solvers.runtime.jit import kernel
SHIFT = {shift}
@kernel
def scaled(x):
    return {factor} * x
@kernel
def unused(x):
    return {unused}
"""
CALLER = """
from fbhf_solvers.runtime.jit import kernel
import cached_callee
from cached_callee import SHIFT, scaled
@kernel
def middle(x):
    return {call}(x) + SHIFT
@kernel
def outer(x):
    return middle(x)
"""


@pytest.fixture(params=["scaled", "cached_callee.scaled"])
def run(request, tmp_path, monkeypatch):
    """Imports both files afresh, and gives outer(1) and whether it came from the disk."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    (tmp_path / "cached_caller.py").write_text(CALLER.format(call=request.param))

    def run(factor=2, shift=0, unused=0):
        (tmp_path / "cached_callee.py").write_text(CALLEE.format(factor=factor, shift=shift, unused=unused))
        importlib.invalidate_caches()
        outer = importlib.import_module("cached_caller").outer
        try:
            return outer(1.0), bool(outer.stats.cache_hits)
        finally:
            del sys.modules["cached_caller"], sys.modules["cached_callee"]

    return run


def test_only_what_a_kernel_uses_makes_it_stale(run):
    assert [run(), run(), run(unused=1)] == [(2, False), (2, True), (2, True)]
    assert [run(factor=3), run(factor=3, shift=1)] == [(3, False), (4, False)]


def test_a_damaged_file_is_replaced(run, tmp_path):
    run()
    for damage in (lambda b: b[: len(b) // 2], lambda b: b[:500] + bytes(50) + b[550:]):
        for file in tmp_path.rglob("outer*.nbc"):
            file.write_bytes(damage(file.read_bytes()))
        assert [run(), run()] == [(2, False), (2, True)]


def test_a_full_disk_costs_only_the_cache(run, tmp_path, monkeypatch):
    def fill(path, _):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    run()
    files = set(tmp_path.rglob("*"))
    monkeypatch.setattr(Path, "write_bytes", fill)
    assert [run(factor=5), run(factor=5)] == [(5, False), (5, False)]
    assert set(tmp_path.rglob("*")) == files


def test_a_numba_without_a_private_name_costs_only_the_cache(run, monkeypatch):
    monkeypatch.delitem(sys.modules, "fbhf_solvers.runtime.kernel_cache", raising=False)
    monkeypatch.delattr("numba.core.caching.FunctionCache")
    monkeypatch.delitem(sys.modules, "fbhf_solvers.runtime.jit", raising=False)
    assert [run(), run()] == [(2, False), (2, False)]
