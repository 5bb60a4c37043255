"""Runs a range of seeds and tallies the outcomes, or shows one seed's model."""

import argparse
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from .disguises import TRICKS
from .families import FAMILIES, family_of, model, run
from .outcomes import CRASH, FALSE, RIGHT, VERDICTS, Verdict
from .printing import description


def main():
    parser = argparse.ArgumentParser(prog="random_models", description=__doc__)
    parser.add_argument("first", type=int, help="the first seed; alone, its model is shown and then checked")
    parser.add_argument("stop", type=int, nargs="?", help="the seed after the last")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--family", choices=FAMILIES, action="append", help="skip the seeds of other families")
    parser.add_argument("--without", choices=TRICKS, action="append", default=[], help="leave out this disguise")
    arguments = parser.parse_args()
    if arguments.stop is None:
        return show(arguments.first, arguments.without)
    families = arguments.family or FAMILIES
    seeds = [seed for seed in range(arguments.first, arguments.stop) if family_of(seed) in families]
    check = partial(timed, without=arguments.without)
    if arguments.workers == 1:
        return tally(map(check, seeds))
    with ProcessPoolExecutor(arguments.workers) as pool:
        return tally(pool.map(check, seeds, chunksize=10))


def timed(seed, without):
    """With the processor's time, which is what a model costs however busy the machine is."""
    start = time.process_time()
    return seed, run(seed, without), time.process_time() - start


def tally(results):
    """Prints each outcome that is not right as it comes, and then a table. Gives the exit status."""
    counts, seconds = Counter(), Counter()
    for seed, (verdict, reason), spent in results:
        if verdict != RIGHT:
            print(f"{seed:6} {family_of(seed):22} {verdict:9} {spent:5.2f} s  {reason}", flush=True)
        for family in (family_of(seed), "all"):
            counts[family, verdict] += 1
            seconds[family] += spent
    print(f"\n{'':22}", *(f"{title:>9}" for title in (*VERDICTS, "seconds")))
    for family in (*FAMILIES, "all"):
        if family in seconds:
            print(f"{family:22}", *(f"{counts[family, verdict]:9}" for verdict in VERDICTS), f"{seconds[family]:9.1f}")
    return int(counts["all", FALSE] + counts["all", CRASH] > 0)


def show(seed, without):
    """Prints the model and checks it. A crash ends with its traceback."""
    warnings.simplefilter("ignore")
    shown = model(seed, without)
    problem = shown.problem
    print(f"Seed {seed} is of the family {family_of(seed)}, with the tricks {sorted(shown.tricks)}.")
    print(*description(shown), sep="\n")
    verdict, reason = RIGHT, ""
    try:
        shown.check()
    except Verdict as ending:
        verdict, reason = ending.outcome
    print(f"\nstatus {problem.status}", *(f"{each.name()} = {each.value}" for each in problem.variables()), sep="\n")
    print(verdict, reason)
    return int(verdict == FALSE)
