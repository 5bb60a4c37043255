"""The limits, counts and history of one call."""

import math
import time
from collections import Counter
from typing import Any

from ..checks.stopping import Residuals
from ..problem.options import Options
from ..problem.result import Stage
from ..runtime.arrays import Vector

OUT_OF_TIME = "The time limit was reached."

_PRINT_SPACING = 1.25  # the progress table gets a line whenever the steps have grown by this factor


START = Stage("start", "start")


class SolveLog:
    """The limits and counts of one call, which may solve several problems."""

    def __init__(self, options: Options) -> None:
        self.options, self.started = options, time.perf_counter()
        self.deadline = self.started + options.time_limit
        self.iterations = 0
        self.spent = 0.0
        """Estimated seconds. Decisions use these and not the clock, so that runs repeat."""
        self.steps: Counter[Stage] = Counter()
        self.counts: Counter[str] = Counter()
        self.stage = START
        self.stages: list[str] = []
        self.history: list[tuple[int, float, float]] = []
        self.violation: tuple[Vector, Vector] | None = None
        """A pair of points at which the operator was seen not to be monotone."""
        self.interrupted = False
        self._clock = self.started
        self._changes: list[tuple[str, int, float]] = []
        """Each method that took over, with the iterations and the clock at that moment."""
        self._printed: tuple[float, Stage | None] = (-math.inf, None)

    @property
    def seconds_left(self) -> float:
        return max(self.deadline - time.perf_counter(), 0.0)

    @property
    def steps_left(self) -> int:
        return self.options.max_iters - self.iterations

    def limit(self) -> str | None:
        """Says which limit forbids another step, if one does."""
        self._clock = time.perf_counter()
        if self.interrupted:
            return "The callback asked to stop."
        if self.iterations >= self.options.max_iters:
            return f"max_iters={self.options.max_iters} was reached."
        return OUT_OF_TIME if self._clock > self.deadline else None

    def enter(self, stage: Stage) -> None:
        """Notes the kind of step that makes the points from now on."""
        if stage.method != self.stage.method:
            self._changes.append((stage.method, self.iterations, self._clock))
        if stage != self.stage:
            self.stages.append(stage.label)
        self.stage = stage

    def count(self, stage: Stage, seconds: float) -> None:
        """Notes one step and its estimated seconds."""
        if stage is not self.stage:
            self.enter(stage)
        self.iterations += 1
        self.steps[stage] += 1
        self.spent += seconds

    def methods(self) -> list[dict[str, Any]]:
        """The methods that ran, in order, with their steps and their seconds on the clock."""
        ends = [*self._changes[1:], ("", self.iterations, time.perf_counter())]
        return [
            {"method": method, "steps": last_step - first_step, "seconds": ended - began}
            for (method, first_step, began), (_, last_step, ended) in zip(self._changes, ends)
        ]

    def record(self, residuals: Residuals) -> None:
        """Adds a tested point to the history, and now and then to the progress table."""
        self.history.append((self.iterations, time.perf_counter() - self.started, residuals.worst))
        iterations, stage = self._printed
        if self.options.verbose and (stage != self.stage or self.iterations >= _PRINT_SPACING * iterations):
            self._print_line(residuals, self.stage.label)

    def print_summary(self, residuals: Residuals, methods: list[dict[str, Any]]) -> None:
        """Ends the progress table with the returned point, and lists the methods that ran."""
        self._print_line(residuals, "returned")
        print_methods(methods)

    def _print_line(self, residuals: Residuals, label: str) -> None:
        if self._printed[1] is None:
            print(f"{'iteration':>9}  {'primal':>8}  {'dual':>8}  {'gap':>8}  {'seconds':>8}  step")
        figures = "  ".join(f"{value:8.1e}" for value in residuals)
        print(f"{self.iterations:9d}  {figures}  {time.perf_counter() - self.started:8.3f}  {label}")
        self._printed = (self.iterations, self.stage)


def print_methods(methods: list[dict[str, Any]]) -> None:
    if methods:
        print(f"\n{'steps':>9}  {'seconds':>8}  method")
    for entry in methods:
        print(f"{entry['steps']:9d}  {entry['seconds']:8.3f}  {entry['method']}")
