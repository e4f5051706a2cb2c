"""Commands as whole processes, first with an empty compile cache and then with a full one.

python benchmarks/commands.py [COMMAND [then OTHER_COMMAND]]

By default the main job, whose second run has other counts and people; then `analyze` and `reproduce`.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

DEFAULTS = ("run then run --to 2024-06-09 --population 300000", "analyze mena", "reproduce")


def measure(words: list[str]) -> None:
    split = words.index("then") if "then" in words else len(words)
    with tempfile.TemporaryDirectory() as folder:
        for label, arguments in {"cold": words[:split], "cached": words[split + 1 :] or words}.items():
            command = [
                sys.executable,
                "-m",
                "menjax",
                *(str(Path(a).resolve()) if Path(a).is_file() else a for a in arguments),
            ]
            start, environment = time.perf_counter(), os.environ | {"XDG_CACHE_HOME": f"{folder}/cache"}
            process = subprocess.Popen(
                command, env=environment, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )
            _, status, usage = os.wait4(process.pid, 0)
            if status:
                sys.exit(f"menjax {' '.join(arguments)} failed: run it to see why.")
            print(
                f"{' '.join(arguments)}: {label} {time.perf_counter() - start:.1f} s, {usage.ru_maxrss / 2**20:.2f} GiB"
            )


if __name__ == "__main__":
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    for words in [sys.argv[1:]] if sys.argv[1:] else map(str.split, DEFAULTS):
        measure(words)
