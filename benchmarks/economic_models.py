"""Nine economic models from the GAMS library: as written, with shuffled and rescaled equations, and from moved starts.

    python benchmarks/economic_models.py --data DIR

DIR/mcp holds one JSON file a model. Times are for the whole `solve()`, compilation included.
"""

import argparse
import json
import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np

import fbhf_model as fm
from harness import print_table, seconds_of, verdict

SECONDS, RESIDUAL = 5.0, 1e-4
WIDEST_FACTOR, PERTURBATION = 1e3, 0.2


@dataclass
class EconomicModel:
    problem: fm.ComplementarityProblem
    variables: dict[str, cp.Variable]
    data: dict[str, Any]

    def residual(self) -> float:
        """The natural residual of the original equations, in plain Python."""
        values = {name: float(variable.value) for name, variable in self.variables.items()}
        bounds = {entry["name"]: _bounds(entry) for entry in self.data["variables"]}
        residuals = []
        for function in self.data["functions"]:
            try:
                value = float(eval(function["function"], {"__builtins__": {}, "log": math.log}, values))
            except (ArithmeticError, TypeError, ValueError):
                return math.inf
            if (name := function["variable"]) is not None:
                value = np.clip(value, values[name] - bounds[name][1], values[name] - bounds[name][0])
            residuals.append(abs(value))
        return float(np.max(residuals))


def _bounds(entry: dict[str, Any]) -> tuple[float, float]:
    lower, upper = entry["lower"], entry["upper"]
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def load(path: Path, shuffle: int | None = None, perturb: int | None = None) -> EconomicModel:
    """The model as a user would write it. `shuffle` and `perturb` are seeds.

    The file's functions are evaluated as Python, so load only files that you trust.
    """
    data = json.loads(Path(path).read_text())
    variables, free = {}, set()
    moves = np.random.default_rng(perturb).uniform(-PERTURBATION, PERTURBATION, len(data["variables"]))
    for entry, move in zip(data["variables"], moves * (perturb is not None)):
        name, bounds = entry["name"], _bounds(entry)
        if bounds == (-math.inf, math.inf):
            free.add(name)
        variables[name] = cp.Variable(name=name, bounds=None if name in free else list(bounds))
        variables[name].value = np.clip(entry["start"] * (1 + move), *bounds)

    functions, factors = data["functions"], np.ones(len(data["functions"]))
    if shuffle is not None:
        generator = np.random.default_rng(shuffle)
        functions = [functions[k] for k in generator.permutation(len(functions))]
        factors = WIDEST_FACTOR ** generator.uniform(-1, 1, len(functions))
    conditions = {}
    for function, factor in zip(functions, factors):
        value = eval(function["function"], {"__builtins__": {}, "log": cp.log}, variables)
        value, name = value if factor == 1 else factor * value, function["variable"]
        if name is None:
            conditions[function["name"]] = value == 0
        else:
            conditions[function["name"]] = fm.perp(value == 0 if name in free else value, variables[name])
    return EconomicModel(fm.ComplementarityProblem(conditions), variables, data)


def _run(model: EconomicModel) -> tuple[bool, list[Any]]:
    """Whether it was solved, and its cells."""
    try:
        with warnings.catch_warnings(action="ignore"):
            seconds = seconds_of(model.problem.solve)
    except (fm.ModelError, cp.SolverError) as error:
        return False, [type(error).__name__, "", "", "", ""]
    status, stats = model.problem.status, model.problem.solver_stats
    residual = math.inf if status in (cp.INFEASIBLE, cp.UNBOUNDED) else model.residual()
    solved = status == cp.OPTIMAL and residual <= RESIDUAL and seconds <= SECONDS
    return solved, [status, residual, seconds, stats.num_iters, stats.extra_stats["finished_by"]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds mcp/")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    paths = sorted((arguments.data / "mcp").glob("*.json"))
    if not paths:
        parser.error(f"There are no models in {arguments.data / 'mcp'}.")
    for path in paths:  # loads the kernels, which a process does once
        _run(load(path))
    variants = {
        "As written": ({}, len(paths)),
        "Shuffled, and multiplied by 1e-3 to 1e3": ({"shuffle": arguments.seed}, len(paths)),
        "From starts moved by up to 20%": ({"perturb": arguments.seed}, len(paths) - 1),
    }
    for title, (seeds, target) in variants.items():
        runs = [_run(load(path, **seeds)) for path in paths]
        solved = sum(ok for ok, _ in runs)
        print(
            f"{title}: {solved} solved within {SECONDS:g} s each, of a target of {target}: {verdict(solved >= target)}"
        )
        print_table(
            ["model", "status", "residual", "seconds", "iterations", "finished by"],
            ([path.stem, *cells] for path, (_, cells) in zip(paths, runs)),
        )


if __name__ == "__main__":
    main()
