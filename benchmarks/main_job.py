"""`menjax run` as a whole process, first with an empty compile cache and then with a full one.

Arguments go to the command: python benchmarks/main_job.py FILE --population N
"""

import os
import resource
import subprocess
import sys
import tempfile
import time

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for label in ("cold", "cached"):
            start = time.perf_counter()
            command = [sys.executable, "-m", "menjax", "run", *sys.argv[1:], "--out", folder]
            subprocess.run(command, env=os.environ | {"XDG_CACHE_HOME": folder}, check=True, capture_output=True)
            print(f"{label:7}{time.perf_counter() - start:5.1f} s")
    print(f"peak memory {resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20:.2f} GiB")
