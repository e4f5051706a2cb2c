"""Many runs of a model at once."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr

from menjax._batch import Kernel, map_chunks
from menjax._errors import InputError, MenjaxWarning, as_names, check_names
from menjax._integrate import Job, Method, integrate
from menjax._model import Model, Values, resolve
from menjax._named import as_array, is_traced
from menjax._parameters import POSITIVE, Parameters
from menjax._progress import progress_bar
from menjax._simulate import check_times
from menjax._stepping import OK, STATUS, TOO_MANY_STEPS
from menjax.analysis._r0_kernel import Reproduction
from menjax.analysis._rates import time_treatment
from menjax.analysis._reproduction import new_infections
from menjax.analysis._scenarios import Scenarios, read_scenarios
from menjax.analysis._varied import varied

MAX_RESULT_BYTES = 8 * 2**30
SWEEP_STATUS = (*STATUS, "no r0")

_VALUES_IN_CHUNK = 2**21
_AXES = {"trajectory": ("time",), "incidence": ("period",)}


class _Output(NamedTuple):
    kind: str
    of: str


def sweep(
    model: Model,
    p: Values | None = None,
    *,
    vary: Mapping[str, Any] | None = None,
    scenarios: Any = None,
    until: float | None = None,
    ts: Any = None,
    initial: Values | None = None,
    outputs: str | Sequence[str] | None = None,
    solver: str | None = None,
    rtol: float = 1e-7,
    atol: float | None = None,
    dt: float | None = None,
    max_steps: int = 20_000,
    progress: bool | None = None,
) -> xr.Dataset:
    """Run every scenario, on all cores. Not usable under JAX transformations: `vmap` over `simulate` there.

    A scenario that is too stiff for the explicit solver is solved again with the stiff one. One that still fails is
    NaN, has a `status` other than 0, and brings a warning.

    >>> import menjax as mj
    >>> result = mj.sweep(mj.models.mena, vary={"phi": [0, 0.01], "nu": [0.5, 0.7, 0.9]}, until=365)
    >>> result["cases"].dims
    ('phi', 'nu')

    Args:
        model: The model.
        p: The parameters that the scenarios share.
        vary: A grid: the values of each parameter or initial compartment. Each becomes a dimension, in this order.
        scenarios: A list of dicts, a dict of columns or a DataFrame. It becomes the first dimension, "scenario".
        until: Run from time 0 to this time.
        ts: In place of `until`: increasing times, the start first.
        initial: The state at the start, if not the model's own. Compartments that are left out are empty.
        outputs: By default the model's totals and the final state. With X a compartment and F a flow or total: "X"
            (final size), "F" (cumulative), "peak_X" and "peak_time_X", "peak_F" and "peak_time_F" (of the rate),
            "trajectory_X" (at `ts`), "incidence_F" (between `ts`), "integral_X" (person-time), and "r0".
        solver, rtol, atol, dt, max_steps: As in `simulate`.
        progress: Whether to show a bar. By default, in a terminal or a notebook.
    """
    p = resolve(model, p)
    if is_traced(p, initial, vary):
        raise InputError("`sweep` cannot run under jit, grad or vmap: use jax.vmap over `simulate` there.")
    method = Method(solver or model.solver, rtol, atol, dt, max_steps)
    start = model.initial_state(p, initial)
    table = read_scenarios(model, p, initial, vary, scenarios)
    wanted = _read_outputs(model, outputs, table)
    solved = {name: output for name, output in wanted.items() if output.kind != "r0"}
    times = _read_times(until, ts) if solved else np.zeros(1)
    arrays = _allocate(wanted, table.size, len(times))

    shared = p, None if initial is None else start, times
    with progress_bar("Sweeping", table.size * (bool(solved) + ("r0" in wanted)), progress) as advance:
        if solved:
            run = _Run(model, method, tuple(solved.items()), len(times))
            _solve_all(run, shared, table, arrays, advance)
        if "r0" in wanted:
            _fill(Reproduction(model), shared, table, None, arrays, advance)
            arrays["status"][(arrays["status"] == OK) & np.isnan(arrays["r0"])] = SWEEP_STATUS.index("no r0")
    _warn_of_failures(arrays["status"])
    return _dataset(model, p, table, wanted, times, arrays)


@dataclass(frozen=True)
class _Run:
    model: Model
    method: Method
    outputs: tuple[tuple[str, _Output], ...]
    times: int

    @property
    def block(self) -> int:
        return self.method.block

    @property
    def capacity(self) -> int:
        values = self.block * sum(self.times if output.kind in _AXES else 1 for _, output in self.outputs)
        return int(np.clip(_VALUES_IN_CHUNK // values, 1, 32))

    def __call__(self, shared: Any, columns: dict[str, jax.Array]) -> dict[str, jax.Array]:
        model = self.model
        p, y0, ts = varied(model, self.block, shared, columns)
        job = Job(
            model, self.method, self._sources("cumulative", "incidence", "integral"), self._sources("peak", "peak_time")
        )
        solution = integrate(job, p, as_array(y0), ts)

        def read(kind: str, of: str) -> jax.Array:
            if kind in ("final", "trajectory"):
                states = solution.states[:, model.compartments.index(of)]
                return states[-1] if kind == "final" else states
            if kind in ("cumulative", "incidence", "integral"):
                counts = solution.counts[:, job.counted.index(of)]
                return counts if kind == "incidence" else counts.sum(0)
            return (solution.peaks.size if kind == "peak" else solution.peaks.time)[job.watched.index(of)]

        return {name: read(*output) for name, output in self.outputs} | {"status": solution.status}

    def _sources(self, *kinds: str) -> tuple[str, ...]:
        return tuple(dict.fromkeys(output.of for _, output in self.outputs if output.kind in kinds))


def _solve_all(run: _Run, shared: Any, table: Scenarios, arrays: dict[str, np.ndarray], advance: Any) -> None:
    _fill(run, shared, table, None, arrays, advance)
    too_stiff = np.flatnonzero(arrays["status"] == TOO_MANY_STEPS)
    if too_stiff.size and run.method.solver == "explicit":
        stiff = dataclasses.replace(run, method=dataclasses.replace(run.method, solver="stiff"))
        _fill(stiff, shared, table, too_stiff, arrays, lambda done: None)


def _fill(
    kernel: Kernel,
    shared: Any,
    table: Scenarios,
    only: np.ndarray | None,
    arrays: dict[str, np.ndarray],
    advance: Callable[[int], None],
) -> None:
    def chosen(rows: Any) -> Any:
        return rows if only is None else only[rows]

    size = table.size if only is None else len(only)
    for rows, results in map_chunks(kernel, shared, lambda rows: table.columns_at(chosen(rows)), size):
        for name, values in results.items():
            arrays[name][chosen(rows)] = values.T
        advance(rows.stop - rows.start)


def _read_outputs(model: Model, outputs: str | Sequence[str] | None, table: Scenarios) -> dict[str, _Output]:
    states, flows = model.compartments, model._countable
    menu = {name: _Output("cumulative" if name in flows else "final", name) for name in (*flows, *states)}
    menu["r0"] = _Output("r0", "")
    for kind, sources in {
        "peak": states + flows,
        "peak_time": states + flows,
        "trajectory": states,
        "incidence": flows,
        "integral": states,
    }.items():
        menu |= {f"{kind}_{name}": _Output(kind, name) for name in sources if f"{kind}_{name}" not in menu}
    names = [name for name in (*model._headline, *states) if name not in table.coordinates]
    names = names if outputs is None else list(as_names(outputs))
    check_names("output", names, menu)
    if not names:
        raise InputError('Ask for at least one output, such as outputs=["r0"].')
    if "r0" in names:
        new_infections(model)
    for name in names:
        if name in (*table.coordinates, "status"):
            raise InputError(f"{name!r} cannot be both varied and an output: leave it out, or ask for its trajectory.")
    return {name: menu[name] for name in names}


def _read_times(until: float | None, ts: Any) -> np.ndarray:
    if (until is None) == (ts is None):
        raise InputError("Give either `until`, to run from time 0, or `ts`, a list of times with the start first.")
    return check_times(ts if until is None else [0.0, POSITIVE.check(until, "`until`")])


def _allocate(wanted: dict[str, _Output], size: int, times: int) -> dict[str, np.ndarray]:
    lengths = {"trajectory": (times,), "incidence": (times - 1,)}
    shapes = {name: (size, *lengths.get(output.kind, ())) for name, output in wanted.items()}
    needed = 8 * sum(np.prod(shape, dtype=float) for shape in shapes.values())
    if needed > MAX_RESULT_BYTES:
        raise InputError(
            f"The result of {size:,} scenarios would take {needed / 2**30:,.0f} GiB, and the limit is "
            f"{MAX_RESULT_BYTES // 2**30}. Use a coarser grid, or fewer outputs or times."
        )
    return {name: np.empty(shape) for name, shape in shapes.items()} | {"status": np.zeros(size, np.int8)}


def _warn_of_failures(status: np.ndarray) -> None:
    if status.any():
        codes, counts = np.unique(status[status != OK], return_counts=True)
        causes = ", ".join(f"{SWEEP_STATUS[code]}: {count:,}" for code, count in zip(codes, counts, strict=True))
        message = f"{counts.sum():,} of {status.size:,} scenarios failed ({causes}). They are NaN; see `status`."
        warnings.warn(message, MenjaxWarning, stacklevel=3)


def _dataset(
    model: Model,
    p: Parameters,
    table: Scenarios,
    wanted: dict[str, _Output],
    times: np.ndarray,
    arrays: dict[str, np.ndarray],
) -> xr.Dataset:
    def variable(name: str, extra: tuple[str, ...], **attributes: Any) -> xr.Variable:
        values = arrays[name].reshape(table.shape + arrays[name].shape[1:])
        return xr.Variable((*table.axes, *extra), values, attributes)

    variables = {name: variable(name, _AXES.get(output.kind, ()), kind=output.kind) for name, output in wanted.items()}
    if "r0" in wanted and time_treatment(model):
        variables["r0"].attrs["comment"] = time_treatment(model)
    meanings = " ".join(status.replace(" ", "_") for status in SWEEP_STATUS)
    codes = np.arange(len(SWEEP_STATUS), dtype=np.int8)
    variables["status"] = variable("status", (), flag_values=codes, flag_meanings=meanings)
    used = {dim for values in variables.values() for dim in values.dims}
    coordinates = {dim: values for dim, values in {"time": times, "period": times[1:]}.items() if dim in used}
    attributes: dict[str, Any] = {"format_version": 1, "model": model.name, "time_unit": model.time_unit}
    attributes |= {"start": times[0], "until": times[-1]}
    attributes |= {f"parameter_{name}": float(value) for name, value in p.items() if name not in table.coordinates}
    return xr.Dataset(variables, coordinates | table.coordinates, attributes)


def as_table(result: xr.Dataset) -> pd.DataFrame:
    """A sweep as one long table, with its status in words. A period's incidence stands at the time that it ends."""
    if "period" in result.dims:
        by_period = [name for name in result.data_vars if "period" in result[name].dims]
        result = result.drop_dims("period").merge(
            result[by_period].rename(period="time"), join="outer", compat="equals"
        )
    table = result.to_dataframe([*result["status"].dims, *(["time"] if "time" in result.dims else [])]).reset_index()
    return table.drop(columns="status").assign(status=np.array(SWEEP_STATUS, dtype=object)[table["status"]])
