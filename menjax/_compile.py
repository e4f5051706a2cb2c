"""`jax.jit`, with the compiler options that suit menjax's own code on a CPU. They touch nobody else's."""

from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any

import jax

from menjax._named import is_traced


def tuned_jit(
    function: Callable[..., Any], static_argnums: int | tuple[int, ...] = (), quickly: bool = False
) -> Callable[..., Any]:
    """`quickly` compiles sooner into slower code, for what runs only briefly. Inside a transformation, plain `jit`."""
    nested = jax.jit(function, static_argnums=static_argnums)

    @cache
    def outermost() -> Any:
        options: dict[str, Any] = {"xla_backend_optimization_level": 1} if quickly else {}
        if jax.__version_info__ < (0, 11):  # there the older emitters compile sooner, into code that is no slower
            options["xla_cpu_use_fusion_emitters"] = False
        on_cpu = jax.default_backend() == "cpu"
        return jax.jit(function, static_argnums=static_argnums, compiler_options=options) if on_cpu else nested

    @wraps(function)
    def run(*args: Any) -> Any:
        # Only the outermost jit may have compiler options, and inside one even a constant is traced.
        return (nested if is_traced(args, jax.lax.neg(0.0)) else outermost())(*args)

    return run


quick_jit = partial(tuned_jit, quickly=True)
