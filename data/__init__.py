"""A simulated example: one season of weekly cases in a district. `_make_example.py` made it."""

from pathlib import Path

__all__ = ["EXAMPLE_FILE", "EXAMPLE_POPULATION"]

EXAMPLE_FILE = Path(__file__).with_name("simulated_district.csv")
EXAMPLE_POPULATION = 250_000
