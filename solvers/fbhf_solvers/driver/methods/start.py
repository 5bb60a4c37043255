"""Tests the start, which may already be a solution."""

from collections.abc import Iterator

from ..attempt import Attempt
from .method import Method
from .working_sets import tests_start_itself


class StartTest(Method):
    title = "the test of the start"

    @staticmethod
    def applies(attempt: Attempt) -> bool:
        return not tests_start_itself(attempt)

    def steps(self) -> Iterator[None]:
        self.monitor.check(self.attempt.first)
        yield
