"""Things that a programme does, as plain values."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from menjax._dates import DAY, Clock, as_date
from menjax._errors import InputError
from menjax._flows import Event
from menjax._model import Model
from menjax._parameters import PROBABILITY, Domain, Parameters

DELAY = 10.0


@dataclass(frozen=True)
class Campaign:
    """On the date `start`, a share `coverage` of the population gets a dose, which protects `delay` days later."""

    start: Any
    coverage: float
    _: KW_ONLY
    delay: float = DELAY

    def __post_init__(self) -> None:
        object.__setattr__(self, "start", as_date(self.start, "start"))
        PROBABILITY.check(self.coverage, "Coverage is a share (0.8 for 80%), so it")
        Domain(0, 365).check(self.delay, "`delay`, in days,")

    def _events(self, model: Model, p: Parameters, clock: Clock, earliest: float) -> list[Event]:
        time = max(clock.times([self.start + self.delay * DAY])[0], earliest)
        return [Event(time, model.vaccinated, self.coverage * (p[model.vaccine_take] if model.vaccine_take else 1.0))]


def check_vaccinable(model: Model) -> None:
    if not model.vaccinated:
        raise InputError(f'{model.name!r} does not say where a dose moves people: give it vaccinated={{"S": "V"}}.')
