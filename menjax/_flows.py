"""The ways in which people move: flows, which are continuous, and events, which are instant."""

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
    time is right; without the mark it would be zero.
    """

    time: Any
    moves: Mapping[str, str] = field(default_factory=dict)
    share: Any = 1.0


def outflows(name: str, y: State, rate: Any) -> dict[str, Flow]:
    """A flow out of every compartment at `rate` a person, named `{name}_{compartment}`: natural death, say."""
    return {f"{name}_{compartment}": Flow(compartment, None, rate * size) for compartment, size in y.items()}
