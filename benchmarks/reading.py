"""Time and peak memory of `menjax read` on weekly counts by district, at three sizes. Needs Linux."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from random import Random

WEEKS = [f"{year}-W{week:02}" for year in range(2000, 2020) for week in range(1, 51)]


def write(path: Path, rows: int) -> None:
    random = Random(0)
    with path.open("w", encoding="utf-8") as file:
        file.write("Région;District;Semaine;Cas;Décès\n")
        for district in range(rows // len(WEEKS)):
            file.writelines(
                f"Région {district // 50};District {district};{week};{random.randint(10, 30)};{random.randint(0, 3)}\n"
                for week in WEEKS
            )


def measure(path: Path) -> tuple[float, float]:
    """Processor seconds, which other work on the machine disturbs least, and megabytes, for the whole command."""
    command = [sys.executable, "-m", "menjax", "read", str(path)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{' '.join(command)} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


if __name__ == "__main__":
    print("| Rows | File, MB | Processor seconds | Peak memory, MB |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for rows in (500_000, 1_000_000, 2_000_000):
            write(path := Path(folder) / "cases.csv", rows)
            seconds, memory = min(measure(path) for _ in range(3))
            print(f"| {rows:,} | {path.stat().st_size / 2**20:.0f} | {seconds:.1f} | {memory:.0f} |")
