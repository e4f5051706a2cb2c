"""menjax beside its peers: each in a process of its own, on the same core, in turns, with the same limit on the error.

python benchmarks/speed.py [WORK ...]    # reference, seasonal, ages, starts, r0

Cold is the first result after the imports, compiling included. Warm is the median of the later turns, with the best
beside it. A slow peer solves an even sample of the scenarios, and is charged for each. The tolerances are the fastest
that keep the error under 1e-6.
"""

import importlib
import multiprocessing
import os
import resource
import sys
import time
from typing import Any

import numpy as np

WORKS, TURNS, LIMIT = ("reference", "seasonal", "ages", "starts", "r0"), 30, 1e-6


def serve(work: str, name: str, cores: list[int], pipe: Any) -> None:
    os.sched_setaffinity(0, cores)
    module = importlib.import_module(f"peers.{work}")
    build = module.PEERS[name]()  # this much only imports
    start = time.perf_counter()
    run = build()
    while True:
        count, answer = run()
        pipe.send((time.perf_counter() - start, count, answer, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss))
        if not pipe.recv():
            return
        start = time.perf_counter()


def race(work: str) -> None:
    module, context = importlib.import_module(f"peers.{work}"), multiprocessing.get_context("spawn")
    available, truth = sorted(os.sched_getaffinity(0)), module.truth()
    pipes, results = {}, {}
    for name in module.PEERS:
        pipes[name], theirs = context.Pipe()
        cores = available[:2] if name.endswith("two cores") else available[:1]
        context.Process(target=serve, args=(work, name, cores, theirs), daemon=True).start()
        theirs.close()
        results[name] = [pipes[name].recv()]
    for turn in range(TURNS):
        for name, pipe in pipes.items():
            if turn == 0 or turn % _turns_apart(results[name][1][0]) == 0:
                pipe.send(True)
                results[name].append(pipe.recv())
    each = {name: [seconds / count for seconds, count, *_ in turns[1:]] for name, turns in results.items()}
    typical = {name: np.array([np.median(times), min(times)]) for name, times in each.items()}
    print(f"\n{module.__doc__}\n{'':22}  cold s  warm us each  / menjax  best turns   error   MiB")
    for name, ((cold, _, answer, _), *_, (*_, memory)) in results.items():
        pipes[name].send(False)
        error, (ratio, at_best) = np.max(module.errors(answer, truth)), typical[name] / typical["menjax"]
        row = f"{cold:8.1f}{1e6 * typical[name][0]:14,.2f}{ratio:10.2f}{at_best:12.2f}{error:8.0e}{memory / 1024:6.0f}"
        print(f"{name:22}{row}{'' if error <= LIMIT else '  over the limit'}", flush=True)


def _turns_apart(seconds: float) -> int:
    """A slow tool has fewer turns, spread over the race, since a shared machine's speed drifts."""
    return 1 if seconds < 1.5 else 14


if __name__ == "__main__":
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    for work in sys.argv[1:] or WORKS:
        if work == "starts" and not importlib.import_module("peers.starts").FILE.is_file():
            print("\nThe starts are left out: set NIGERIA_2009 to the file of that season.")
        else:
            race(work)
