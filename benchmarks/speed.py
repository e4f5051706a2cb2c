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
    truth, pipes, results = module.truth(), {name: [] for name in module.PEERS}, {}
    for name in module.PEERS:
        for cores in _cores_by_process(name):
            ours, theirs = context.Pipe()
            context.Process(target=serve, args=(work, name, cores, theirs), daemon=True).start()
            theirs.close()
            pipes[name].append(ours)
        results[name] = [_result(pipes[name])]
    for turn in range(TURNS):
        for name, own in pipes.items():
            if turn == 0 or turn % _turns_apart(results[name][1][0]) == 0:
                _send(own, True)
                results[name].append(_result(own))
    each = {name: [seconds / count for seconds, count, *_ in turns[1:]] for name, turns in results.items()}
    typical = {name: np.array([np.median(times), min(times)]) for name, times in each.items()}
    print(f"\n{module.__doc__}\n{'':22}  cold s  warm us each  / menjax  best turns   error   MiB")
    for name, ((cold, _, answer, _), *_, (*_, memory)) in results.items():
        _send(pipes[name], False)
        error, (ratio, at_best) = np.max(module.errors(answer, truth)), typical[name] / typical["menjax"]
        row = f"{cold:8.1f}{1e6 * typical[name][0]:14,.2f}{ratio:10.2f}{at_best:12.2f}{error:8.0e}{memory / 1024:6.0f}"
        print(f"{name:22}{row}{'' if error <= LIMIT else '  over the limit'}", flush=True)


def _cores_by_process(name: str) -> list[list[int]]:
    """Two processes that share nothing show the most that this machine's second core can add."""
    available = sorted(os.sched_getaffinity(0))
    if name.endswith("two processes"):
        return [available[:1], available[-1:]]
    return [available[:2] if name.endswith("two cores") else available[:1]]


def _send(pipes: list[Any], go_on: bool) -> None:
    for pipe in pipes:
        pipe.send(go_on)


def _result(pipes: list[Any]) -> tuple[float, int, Any, int]:
    seconds, counts, answers, memory = zip(*(pipe.recv() for pipe in pipes), strict=True)
    return max(seconds), sum(counts), answers[0], sum(memory)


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
