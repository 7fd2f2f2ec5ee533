"""One term of a noise model, as data. Its name says what kind of term it is."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from enterprise_franken.models._checks import DAY

#: A fixed value, or the ends of a uniform prior.
Prior = float | tuple[float, float]
#: The number of frequencies of a process whose release states none.
USUAL_COUNT = 30


class Parameter(NamedTuple):
    """A parameter's usual prior, and the limits beyond which a value is in the wrong unit."""

    prior: Prior
    limits: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Kind:
    """A kind of term. Each file in `terms/` declares its own.

    Attributes:
        names: The regular expression of each name, with the fields of `Term` that the name implies.
            A named group sets the field of that name, and the groups `low` and `high` set `band`.
        forms: The names as an error message lists them.
        build: Makes the enterprise signal of a `Term` and a `Setting`. None for white noise.
        choices: The fields of `Term` that a description file may choose, with their allowed values.
        is_fourier: Whether it has a number of frequencies.
        is_instrumental: Whether it covers one dataset. Other kinds belong to the pulsar or the medium.
        date: The parameter that places an event, as an MJD.
    """

    names: Mapping[str, Mapping[str, Any]]
    forms: str
    parameters: Mapping[str, Parameter]
    build: Callable[..., Any] | None
    choices: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    is_fourier: bool = False
    is_instrumental: bool = False
    date: str = ""

    @property
    def priors(self) -> dict[str, Prior]:
        """Those of its parameters, unless a release gives others."""
        return {name: parameter.prior for name, parameter in self.parameters.items()}


@dataclass(frozen=True)
class Term:
    """What a signal is built from.

    Attributes:
        name: Its parameters are `{pulsar}_{name}_{parameter}`.
        priors: One for each parameter of its kind.
        values: The best values in the noise files, where the model can use them.
        held: Whether `values` stand in for `priors`, as for a dip known only from a noise file.
        components: The number of Fourier frequencies.
        cadence: In days: the period of the highest frequency, if `components` is None.
        spacing: "harmonic" for k / T, "even" or "log" for that spacing from 1 / T to the highest.
        highest: In Hz: the highest frequency, as the span of its dataset makes it. 0 if unknown.
        band: In MHz: it covers TOAs with band[0] < frequency <= band[1].
        group: A glob: it covers the TOAs whose `flag` matches.
        width: "log-uniform", or "uniform" for a width that is uniform in days, up to the span of the TOAs.
        labels: The datasets that ask for it. An instrumental term covers just these.
        keys: The entries of the noise files that it accounts for, as "dataset:key".
    """

    name: str
    kind: Kind
    priors: Mapping[str, Prior]
    values: Mapping[str, float] = field(default_factory=dict)
    held: bool = False
    components: int | None = None
    cadence: float | None = None
    spacing: str = "harmonic"
    highest: float = 0.0
    band: tuple[float, float] | None = None
    group: str | None = None
    flag: str = "group"
    width: str = "log-uniform"
    labels: tuple[str, ...] = ()
    keys: tuple[str, ...] = ()

    @property
    def has_size(self) -> bool:
        """Whether anyone has stated how many frequencies it has."""
        return self.components is not None or self.cadence is not None

    @property
    def dates(self) -> tuple[float, float]:
        """The first and last MJD at which an event can be."""
        return ends(self.priors[self.kind.date])

    def count(self, span: float) -> int:
        """The stated number of frequencies on a span in s."""
        if self.components is not None:
            return self.components
        return max(int(span // (self.cadence * DAY)), 1) if self.cadence else 0

    def over(self, span: float) -> "Term":
        """With the highest frequency that its stated size gives on a span in s."""
        return replace(self, highest=self.count(span) / span) if self.has_size and span > 0 else self

    def is_same(self, other: "Term") -> bool:
        """Whether two terms model one thing, whatever their releases call it."""
        if self.kind is not other.kind:
            return False
        if self.kind.is_instrumental:
            return self.name == other.name and bool(set(self.labels) & set(other.labels))
        if self.kind.date:
            return self.dates[0] <= other.dates[1] and other.dates[0] <= self.dates[1]
        return True


def ends(prior: Prior) -> tuple[float, float]:
    """The least and the greatest value that a prior allows."""
    return prior if isinstance(prior, tuple) else (prior, prior)


def matches(text: str, pattern: str) -> bool:
    """Match globs that are joined by "|"."""
    return any(fnmatchcase(text, glob.strip()) for glob in pattern.split("|"))
