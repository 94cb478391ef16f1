"""Measure hybridnb against hand-written C and other packages, and check every answer.

    python tests/benchmarks/run.py [SECTION...]

With no section it runs them all; W1 to W6 run one row of `workloads`. It needs Linux and a C
compiler, and the peers come with the `bench` extra. A wrong answer makes the exit status 1.
A missed target is marked, but does not.
"""

import argparse
import os
import platform
import sys
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

SECTIONS = {
    "workloads": "ensembles",
    "peers": "ensembles",
    "W7": "density",
    "neuron": "neuron",
    "events": "events",
    "rare": "rare",
    "long": "scaling",
    "threads": "scaling",
    "growth": "scaling",
    "waiting": "latency",
    "chapters": "latency",
}
ROWS = [f"W{number}" for number in range(1, 7)]


def hardware():
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    name = next((line.partition(": ")[2] for line in lines if line.startswith("model name")), None)
    vectors = [kind for kind in ("avx2", "avx512f") if any(kind in line.split() for line in lines)]
    return (
        f"{name or platform.machine()} ({', '.join(vectors) or 'no AVX2'}), "
        f"{len(os.sched_getaffinity(0))} CPUs, load {os.getloadavg()[0]:.1f}; "
        f"Python {platform.python_version()}, hybridnb {version('hybridnb')}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    chosen = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(chosen) - {*SECTIONS, *ROWS}:
        parser.error(f"there is no section {unknown.pop()}; choose from {', '.join([*SECTIONS, *ROWS])}")

    # Libraries read these as they load, which is why the sections are imported late.
    os.environ.update(HYBRIDNB_THREADS="1", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", TQDM_DISABLE="1")
    # GillesPy2 looks for SCons on the path, which lacks it unless the environment was activated.
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    print(hardware())
    if rows := [name for name in chosen if name in ROWS]:
        import_module("ensembles").workloads(rows)
    for name in chosen:
        if name in SECTIONS:
            getattr(import_module(SECTIONS[name]), name.lower())()
    wrong = import_module("measuring").wrong_answers
    print(f"\nWrong answers: {', '.join(wrong)}." if wrong else "\nEvery answer that was checked is right.")
    return bool(wrong)


if __name__ == "__main__":
    sys.exit(main())
