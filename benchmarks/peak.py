"""The most arithmetic that one core does, from a large matrix product: the basis of the limit in docs/speed.md."""

import os
import timeit

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

SIZE = 1024

if __name__ == "__main__":
    matrix = np.random.default_rng(0).random((SIZE, SIZE))
    seconds = np.median(timeit.repeat(lambda: matrix @ matrix, number=1, repeat=100))
    print(f"One core does {2 * SIZE**3 / seconds / 1e9:.0f} billion operations a second")
