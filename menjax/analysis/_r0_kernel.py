"""R0 for many scenarios at once."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from menjax._batch import BLOCK, map_all, per_scenario
from menjax._model import Model
from menjax._named import State
from menjax._parameters import Parameters
from menjax.analysis._reproduction import r0, safe_block
from menjax.analysis._varied import varied


@dataclass(frozen=True)
class Reproduction:
    model: Model
    capacity: int = 64
    compile_quickly: bool = True

    @property
    def block(self) -> int:
        return safe_block(self.model, BLOCK)

    def __call__(self, shared: Any, columns: dict[str, jax.Array]) -> dict[str, jax.Array]:
        p, y0, _ = varied(self.model, self.block, shared, columns)
        return {"r0": per_scenario(lambda p, y0: r0(self.model, p, initial=y0), (self.block,), p, y0)}


def r0_of_columns(model: Model, p: Parameters, initial: State | None, columns: dict[str, np.ndarray]) -> np.ndarray:
    """R0 for each row, NaN where it is undefined. Every parameter becomes a column, so that one compile serves all."""
    size = len(next(iter(columns.values())))
    every = {name: columns.get(name, np.full(size, value)) for name, value in p.items()}
    return map_all(Reproduction(model), (p, initial, np.zeros(1)), every)["r0"]
