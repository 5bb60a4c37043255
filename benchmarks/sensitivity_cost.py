"""What derivatives cost: against the cold solve, and as a layer against cvxpylayers.

Targets: `fm.sensitivity` with one `backward` takes less time than the cold solve. A layer's forward and backward
pass agrees with that of cvxpylayers to 1e-3, and is no slower.
"""

import argparse
import ast
import gc
import statistics
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import economic_models
import fbhf_model as fm
import workloads
from harness import print_table, seconds_of, verdict

LCP_SIZE, LAYER_SIZE, AGREEMENT = 100_000, 100, 1e-3


def lcp(M: Any, q: np.ndarray) -> Any:
    z = cp.Variable(q.size)
    return fm.ComplementarityProblem(fm.perp(M @ z + cp.Parameter(q.size, value=q) >= 0, z >= 0))


def random_lcp(size: int) -> Any:
    """Too tangled to factorise."""
    M, q = workloads.sparse_lcp_data(0, size, 10)
    return lcp(M + sp.eye_array(size), q)


def banded_lcp(size: int) -> Any:
    """So well conditioned that the solve takes only a few dozen steps."""
    M = sp.diags_array([-1.2, 4, -0.8], offsets=[-1, 0, 1], shape=(size, size), format="csr")
    return lcp(M, np.random.default_rng(0).standard_normal(size))


def grid_lcp(size: int) -> Any:
    """Convection and diffusion on a square, with a random load."""
    side = int(np.ceil(np.sqrt(size)))
    line = sp.diags_array([-1.1, 2, -0.9], offsets=[-1, 0, 1], shape=(side, side))
    return lcp(sp.csr_array(sp.kronsum(line, line)), np.random.default_rng(0).standard_normal(side**2))


class _WithParameters(ast.NodeTransformer):
    """Makes every number a parameter, except whole exponents."""

    def visit_Constant(self, node: ast.Constant) -> ast.AST:
        return ast.Call(ast.Name("parameter", ast.Load()), [node], [])

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if not isinstance(node.op, ast.Pow):
            return self.generic_visit(node)
        whole = isinstance(node.right, ast.Constant) and node.right.value % 1 == 0
        arguments = [self.visit(node.left), node.right if whole else self.visit(node.right)]
        return ast.Call(ast.Name("power", ast.Load()), arguments, [])


def economic_model(path: Path) -> Any:
    def with_parameters(function: str, variables: dict[str, cp.Variable]) -> cp.Expression:
        tree = ast.fix_missing_locations(_WithParameters().visit(ast.parse(function, mode="eval")))
        names = {"log": cp.log, "power": fm.power, "parameter": lambda value: cp.Parameter(value=value)}
        return eval(compile(tree, path.name, "eval"), {"__builtins__": {}, **names}, variables)

    model = economic_models.load(path)
    conditions = []
    for entry in model.data["functions"]:
        value, variable = (
            with_parameters(entry["function"], model.variables),
            model.variables.get(entry["variable"]),
        )
        condition = value if variable is not None and variable.bounds else value == 0
        conditions.append(condition if variable is None else fm.perp(condition, variable))
    return fm.ComplementarityProblem(conditions)


def against_cold_solve(name: str, build: Callable[[], Any], repeats: int) -> list[Any]:
    times = []
    for _ in range(repeats):
        problem, generator = build(), np.random.default_rng(0)
        weights = {variable: generator.standard_normal(variable.shape) for variable in problem.variables()}
        gc.collect()
        solve = seconds_of(problem.solve)
        if problem.status != cp.OPTIMAL:
            return [name, "", "", solve, "", "", f"MISSED: {problem.status}", ""]
        gc.collect()
        with warnings.catch_warnings(record=True, action="always") as caught:
            times.append(
                (solve, seconds_of(partial(lambda p, w: fm.sensitivity(p).backward(w), problem, weights)))
            )
    (solve, derivative), note = np.min(times, axis=0), " ".join(str(w.message).split(". ")[0] for w in caught)
    sizes = [sum(leaf.size for leaf in leaves) for leaves in (problem.variables(), problem.parameters())]
    return [name, *sizes, solve, derivative, derivative / solve, verdict(derivative < solve), note]


def quadratic_program(size: int) -> tuple[cp.Problem, list[cp.Parameter], cp.Variable, Callable[..., list]]:
    x, rows = cp.Variable(size), size // 2
    root, q, G, h = (cp.Parameter(shape) for shape in ((size, size), size, (rows, size), rows))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(root @ x) / 2 + q @ x), [G @ x <= h])

    def draw(rng: np.random.Generator) -> list[np.ndarray]:
        noise = [rng.standard_normal(parameter.shape) for parameter in (root, q, G)]
        return [np.eye(size) + 0.3 * noise[0] / np.sqrt(size), *noise[1:], rng.uniform(0.5, 1.5, rows)]

    return problem, [root, q, G, h], x, draw


def cone_program(size: int) -> tuple[cp.Problem, list[cp.Parameter], cp.Variable, Callable[..., list]]:
    x, c = cp.Variable(size), cp.Parameter(size)
    cones = [(cp.Parameter((size // 2, size)), cp.Parameter(size // 2)) for _ in range(3)]
    problem = cp.Problem(cp.Minimize(c @ x), [cp.norm(A @ x + b) <= 2 * np.sqrt(size) for A, b in cones])
    parameters = [c, *(part for cone in cones for part in cone)]
    return problem, parameters, x, lambda rng: [rng.standard_normal(p.shape) for p in parameters]


def against_cvxpylayers(passes: int) -> Iterator[list[Any]]:
    """Each pass has new data throughout, so that a warm start is of no use. The first pass is not timed."""
    import torch
    from cvxpylayers.torch import CvxpyLayer

    from fbhf_model.torch import Layer

    def one_pass(
        layer: Any, values: list[np.ndarray], weights: np.ndarray, **options: Any
    ) -> list[np.ndarray]:
        tensors = [torch.tensor(value, requires_grad=True) for value in values]
        (x,) = layer(*tensors, **options)
        (x @ torch.tensor(weights)).backward()
        return [x.detach().numpy(), *(tensor.grad.numpy() for tensor in tensors)]

    for name, build in (("QP", quadratic_program), ("SOCP", cone_program)):
        (*ours, draw), theirs = build(LAYER_SIZE), build(LAYER_SIZE)[:3]
        layers = [
            kind(problem, parameters, [x])
            for kind, (problem, parameters, x) in ((Layer, ours), (CvxpyLayer, theirs))
        ]
        rng, times, errors = np.random.default_rng(0), [], []
        for _ in range(1 + passes):
            data = draw(rng), rng.standard_normal(LAYER_SIZE)
            times.append([seconds_of(partial(one_pass, layer, *data)) for layer in layers])
            # Its default settings are timed, but are too loose to be the reference.
            exact = one_pass(layers[1], *data, solver_args={"eps": 1e-10, "mode": "dense"})
            errors += [
                np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(one_pass(layers[0], *data), exact)
            ]
        own, peer = map(statistics.median, zip(*times[1:]))
        yield [name, own, peer, own / peer, max(errors), verdict(own <= peer and max(errors) <= AGREEMENT)]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder that holds mcp/")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="the rows' names, or layers")
    parser.add_argument(
        "--repeats", type=int, default=3, help="of each small model, and half those of a layer"
    )
    options = parser.parse_args(arguments)
    paths = sorted((options.data / "mcp").glob("*.json")) if options.data else []
    cases = {path.stem: (partial(economic_model, path), options.repeats) for path in paths}
    for build in (banded_lcp, random_lcp, grid_lcp):
        against_cold_solve("", partial(build, LCP_SIZE // 20), 1)  # loads the kernels
        cases[build.__name__] = partial(build, LCP_SIZE), 1
    wanted = options.only or [*cases, "layers"]
    if rows := [against_cold_solve(name, *case) for name, case in cases.items() if name in wanted]:
        header = [
            "Model",
            "Variables",
            "Parameters",
            "Cold solve (s)",
            "Derivative (s)",
            "Ratio",
            "Target",
            "Warning",
        ]
        print_table(header, rows)
    if "layers" in wanted:
        header = ["Layer", "Ours (s)", "cvxpylayers (s)", "Ratio", "Largest difference", "Target"]
        print_table(header, list(against_cvxpylayers(2 * options.repeats)))


if __name__ == "__main__":
    main()
