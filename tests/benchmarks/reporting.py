"""Medians of several rounds, printed beside their baselines and targets."""

import statistics
import time

ROUNDS = 3


def medians(measure):
    """`measure` gives a round's figures, ours and the baselines', so that noise falls on all alike."""
    return [statistics.median(figures) for figures in zip(*(measure() for _ in range(ROUNDS)), strict=True)]


def seconds_of(work, *arguments, clock=time.perf_counter):
    started = clock()
    work(*arguments)
    return clock() - started


def report(work, figures, result, unit="x", *, at_least=None, at_most=None):
    met = result >= at_least if at_most is None else result <= at_most
    target = f"at least {at_least:g}" if at_most is None else f"at most {at_most:g}"
    verdict = f"{result:.2f}{unit}, target {target}{unit}: {'met' if met else 'MISSED'}"
    print(f"{work}\n    {figures}\n    {verdict}", flush=True)
