"""Jobs for the tests of `compare`'s worker process."""

import os
import time


def print_and_add(clock, a, b):
    time.sleep(0.3)  # off the clock
    with clock:
        os.write(1, b"a solver's banner\n")
    return a + b


def fail(clock):
    raise ValueError("no\ngood")


def sleep(clock, seconds):
    with clock:
        time.sleep(seconds)


def crash(clock):
    os._exit(3)
