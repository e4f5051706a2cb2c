"""Compiling code that runs only briefly."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax

from menjax._named import is_traced


def quick_jit(function: Callable[..., Any], static_argnums: int | tuple[int, ...] = ()) -> Callable[..., Any]:
    """`jax.jit` that compiles in about half the time, into slower code. Inside a transformation it is plain `jit`."""
    nested = jax.jit(function, static_argnums=static_argnums)

    @cache
    def outermost() -> Any:
        options: dict[str, Any] = {}
        if jax.default_backend() == "cpu":
            options["xla_backend_optimization_level"] = 1
            if jax.__version_info__ < (0, 11):
                options["xla_cpu_use_fusion_emitters"] = False
        return jax.jit(function, static_argnums=static_argnums, compiler_options=options)

    @wraps(function)
    def run(*args: Any) -> Any:
        # Only the outermost jit may have compiler options, and inside one even a constant is traced.
        return (nested if is_traced(args, jax.lax.neg(0.0)) else outermost())(*args)

    return run
