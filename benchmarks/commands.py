"""Commands as whole processes, first with an empty compile cache and then with a full one.

By default the main job, `analyze` and `reproduce`. Or name one: python benchmarks/commands.py run FILE --population N
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def measure(arguments: list[str]) -> None:
    command = [sys.executable, "-m", "menjax", *(str(Path(a).resolve()) if Path(a).is_file() else a for a in arguments)]
    with tempfile.TemporaryDirectory() as folder:
        for label in ("cold", "cached"):
            start = time.perf_counter()
            subprocess.run(
                command,
                env=os.environ | {"XDG_CACHE_HOME": f"{folder}/cache"},
                cwd=folder,
                check=True,
                capture_output=True,
            )
            print(f"{' '.join(arguments)}: {label} {time.perf_counter() - start:.1f} s")


if __name__ == "__main__":
    for arguments in [sys.argv[1:]] if sys.argv[1:] else [["run"], ["analyze", "mena"], ["reproduce"]]:
        measure(arguments)
    print(f"peak memory {resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20:.2f} GiB")
