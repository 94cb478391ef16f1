"""Clocks, fresh processes, and the tables that the sections print."""

import multiprocessing
import os
import re
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

ROUNDS = 3  # a machine's speed drifts, so rivals take turns; keeping the best also drops compilation
MANY_ROUNDS = 25  # for brief runs that a busy neighbour on either core would spoil
STANDARD_ERRORS = 4.5  # a right program then fails about one full run in a thousand

wrong_answers = []


def cpu_seconds():
    """Of this process and its finished children, since GillesPy2 simulates in a child."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def timed(function, *arguments, clock=cpu_seconds):
    """The seconds that a call takes, and its result."""
    start = clock()
    result = function(*arguments)
    return clock() - start, result


def wall_timed(function, *arguments):
    return timed(function, *arguments, clock=time.perf_counter)


def in_turns(*rivals, turns=ROUNDS):
    """The best run of each rival, which is a function that returns its seconds and its result."""
    best = [rival() for rival in rivals]
    for _ in range(turns - 1):  # the others are dropped at once, or each run would wait for fresh memory
        best = [min(run, rival(), key=lambda run: run[0]) for run, rival in zip(best, rivals, strict=True)]
    return best


def in_new_process(function, *arguments, **environment):
    """The result of a call in a fresh interpreter, with these environment variables."""
    context = multiprocessing.get_context("spawn")
    with mock.patch.dict(os.environ, environment), ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, *arguments).result()


def megabytes(kind="VmHWM"):
    """The most memory that this process has held, or with "VmRSS" what it holds now."""
    return int(re.search(rf"{kind}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def verdict(what, right, evidence=""):
    """Record whether an answer is right, and say so."""
    if not right:
        wrong_answers.append(what)
    return ("right" if right else "WRONG") + (f" ({evidence})" if evidence else "")


def figure(value):
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def at_least(value, target):
    return figure(value) + ("" if value >= target else " MISSED")


def at_most(value, target):
    return figure(value) + ("" if value <= target else " MISSED")


def table(title, *columns):
    """Start a Markdown table, and return the function that prints a row as soon as it is known."""
    widths = [max(len(column), 12) for column in columns]

    def row(*cells):
        texts = [figure(cell) if isinstance(cell, int | float) else cell for cell in cells]
        texts += [""] * (len(columns) - len(cells))
        print("|", " | ".join(map(str.ljust, texts, widths)), "|", flush=True)

    print(f"\n{title}\n")
    row(*columns)
    row(*("-" * width for width in widths))
    return row
