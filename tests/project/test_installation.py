"""The built package works outside the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from manual import PAGES, ROOT, code_of


def run(*command, **where):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, **where)
    assert done.returncode == 0, done.stderr
    return done.stdout


def pip(*arguments):
    return run(sys.executable, "-m", "pip", *arguments, "--no-deps", "--no-build-isolation", "--no-index")


@pytest.fixture
def source(tmp_path):
    copy = tmp_path / "source"
    for folder in ("fbhf_model", "solvers"):
        shutil.copytree(
            ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__", "*.egg-info")
        )
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    return copy


def solve_readme_model(site, folder, **environment):
    folder.mkdir()
    (folder / "solvers.py").write_text("raise RuntimeError('this is the user\\'s own module')")
    report = "import fbhf_solvers; print(fm.__file__, fbhf_solvers.__file__, sep='\\n')"
    (folder / "model.py").write_text("\n".join([code_of(PAGES[0]), report]))
    environment = {**os.environ, "PYTHONPATH": str(site), **environment}
    first, _, *files = run(sys.executable, "model.py", cwd=folder, env=environment).splitlines()
    assert first == "optimal [21.145, 16.028, 2.726]"
    for file in map(Path, files):
        assert file.is_relative_to(site) and file.with_name("py.typed").exists()


def test_a_wheel_works_where_no_cache_can_be_written(source, tmp_path):
    site = tmp_path / "site"
    pip("wheel", source, "--wheel-dir", tmp_path)
    pip("install", next(tmp_path.glob("fbhf_model-*.whl")), "--target", site, "--no-compile")
    # A file in the place of each cache folder stops root too, which permissions would not.
    for package in site.rglob("__init__.py"):
        package.with_name("__pycache__").touch()
    blocked = str(site / "fbhf_model" / "__pycache__")
    solve_readme_model(site, tmp_path / "work", HOME=blocked, XDG_CACHE_HOME=blocked, NUMBA_CACHE_DIR="")
    assert not list(tmp_path.rglob("*.nbc"))


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_an_install_from_a_git_url_works(source, tmp_path):
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (["init"], ["add", "."], [*identity, "commit", "-m", "Copy"]):
        run("git", *command, cwd=source)
    pip("install", f"git+{source.as_uri()}", "--target", tmp_path / "site")
    solve_readme_model(tmp_path / "site", tmp_path / "work")


def test_importing_loads_no_heavy_library_and_keeps_the_default_solver():
    """CVXPY imports every solver that it finds, so what it loaded is forgotten first."""
    program = """
import sys, cvxpy as cp
heavy = {"numba", "proxsuite", "matplotlib", "distributed"}
hidden = {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] in heavy}
import fbhf_model
print(sorted(heavy & set(sys.modules)))
sys.modules.update(hidden)
problem = cp.Problem(cp.Minimize(cp.norm(cp.Variable(2) - 1)))
problem.solve()
print(problem.solver_stats.solver_name)
"""
    assert run(sys.executable, "-c", program).splitlines() == ["[]", "CLARABEL"]


def test_only_its_own_features_need_proxsuite():
    program = """
import sys
sys.modules["proxsuite"] = None
import cvxpy as cp, fbhf_model as fm
x = cp.Variable(2)
problem = fm.VariationalInequality(x - 1, x, [cp.sum(x) <= 1])
print(*(row.status for row in fm.compare(problem, ["auto", "PROXQP"]).rows))
"""
    assert run(sys.executable, "-c", program).split() == ["optimal", "not_applicable"]
