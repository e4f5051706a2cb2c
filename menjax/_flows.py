"""What drives a model: flows, which are continuous, events, which are instant, and schedules of its parameters."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

from menjax._named import State


@dataclass(frozen=True)
class Flow:
    """`rate` people a time unit leave `source` for `target`. None is the outside world: births and deaths.

    A flow from an uninfected compartment into an infected one is a new infection, and no other is, unless
    `infection` says otherwise.
    """

    source: str | None
    target: str | None
    rate: Any
    _: KW_ONLY
    infection: bool | None = None


class Route(NamedTuple):
    """What is fixed about a flow."""

    source: str | None
    target: str | None
    infection: bool


@dataclass(frozen=True)
class Event:
    """At `time`, a `share` of each compartment in `moves` goes to its target: `Event(60, {"S": "V"}, 0.8)`.

    `Event(time)` alone marks where a rate jumps. The solver then stops there, and the gradient with respect to that
    time is right; without the mark it would be zero. An array of times repeats the event, with one share or one each.
    """

    time: Any
    moves: Mapping[str, str] = field(default_factory=dict)
    share: Any = 1.0


@dataclass(frozen=True)
class Schedule:
    """`parameter` takes each of `values` from the matching one of `times` on: `Schedule("u1", [2, 5], [0.4, 0])`.

    The times increase. Before the first, the parameter has its own value. With `relative`, the values are factors.
    """

    parameter: str
    times: Any
    values: Any
    _: KW_ONLY
    relative: bool = False
    _weights: Any = field(default=None, repr=False)  # how fully each value applies


def outflows(name: str, y: State, rate: Any) -> dict[str, Flow]:
    """A flow out of every compartment at `rate` a person, named `{name}_{compartment}`: natural death, say."""
    return {f"{name}_{compartment}": Flow(compartment, None, rate * size) for compartment, size in y.items()}
