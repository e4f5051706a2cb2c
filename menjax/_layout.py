"""Where batches run, and in what shape."""

from typing import Any, NamedTuple

import jax

from menjax._runtime import cores

# An accelerator takes this many times the blocks of one call on a CPU.
WIDENING = 16


class Layout(NamedTuple):
    devices: tuple[Any, ...]
    threads: int
    wide: bool  # the blocks of a call run all at once, not one after another

    def capacity(self, blocks: int) -> int:
        """The blocks in a call, for a kernel that takes so many on a CPU."""
        return blocks * WIDENING if self.wide else blocks


def on_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def current_layout() -> Layout:
    devices, wide = tuple(jax.local_devices()), on_accelerator()
    return Layout(devices, len(devices) if wide else max(cores(), len(devices)), wide)
