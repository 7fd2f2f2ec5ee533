"""What the backend needs to know of enterprise's signals, free of enterprise's classes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from enterprise_franken.backend.describe._tracing import spread
from enterprise_franken.backend.kernels import Array

# What a basis tells its spectrum of each column: usually its frequency.
Labels: TypeAlias = np.ndarray | dict[str, np.ndarray]
Params = Mapping[str, Any]
# Turns a NumPy function into one that JAX can trace.
Rewrite = Callable[[Callable[..., Any]], Callable[..., Any]]
# A function that computes an array from the parameters by name: in JAX with a `Rewrite`, in NumPy with None.
Recipe = Callable[[Params, Rewrite | None], Array]
BasisRecipe = Callable[[Params, Rewrite | None], tuple[Array, Labels]]


class UnsupportedModel(Exception):
    """The model has a part that the backend cannot compile; the message says which."""


@dataclass(frozen=True)
class Call:
    """One enterprise `Function`: a Python function with parameters bound to its keywords."""

    function: Callable[..., Any]
    free: Mapping[str, str]  # keyword -> name of a free parameter
    fixed: Mapping[str, Any]  # keyword -> constant, or the function's own default
    names: tuple[str, ...]  # every free parameter, those of nested functions too
    nested: bool  # a keyword is itself a function
    reads_pulsar: bool
    evaluate: Callable[..., Any]  # (params, rewrite, *args, **kwargs)

    @property
    def own_name(self) -> str:
        """The function's name if it is the user's, and "" if it is a stock one."""
        stock = self.origin.split(".")[0] in ("enterprise", "enterprise_extensions", "enterprise_franken")
        return "" if stock else str(getattr(self.function, "__name__", self.function))

    @property
    def origin(self) -> str:
        """The function's dotted name, by which the stock ones are known."""
        return f"{self.function.__module__}.{getattr(self.function, '__qualname__', '')}"


@dataclass(frozen=True)
class WhiteTerm:
    """A variance added to the TOAs in `mask`."""

    signal: str
    mask: np.ndarray
    variance: Call
    toaerrs: np.ndarray


@dataclass(frozen=True)
class EcorrTerm:
    """Disjoint epochs that share one ECORR, given as a parameter's name or a value."""

    epochs: list[np.ndarray]
    log10_ecorr: str | float


@dataclass(frozen=True)
class Correlation:
    """A process's overlap reduction function (ORF). The pulsars of one process have the same `key`."""

    key: object
    orf: Call


@dataclass(frozen=True)
class GaussianProcess:
    """A Gaussian process F a, with a ~ N(0, spectrum(labels))."""

    signal: str
    signal_id: str
    spectrum: Call
    basis_names: tuple[str, ...]  # the free parameters of the basis
    covered_basis: BasisRecipe  # -> F (TOAs in `mask`, columns), labels
    mask: np.ndarray  # (TOAs,)
    position: np.ndarray | None  # the pulsar's unit vector
    correlation: Correlation | None = None

    def basis(self, params: Params, rewrite: Rewrite | None) -> tuple[Array, Labels]:
        """F with a row for every TOA, and its labels."""
        matrix, labels = self.covered_basis(params, rewrite)
        if self.mask.all():
            return matrix, labels
        return spread(matrix, self.mask, np.zeros((len(self.mask), matrix.shape[1]))), labels


#: enterprise_extensions' waveform of a circular binary.
CW_DELAY = "enterprise_extensions.deterministic.cw_delay"


@dataclass(frozen=True)
class BandLimited:
    """A delay that depends on the time alone, and has no frequency above a given one."""

    toas: np.ndarray
    log10_frequency: str | float  # a parameter's name, or a value
    at: Callable[[np.ndarray, Params, Rewrite | None], Array]  # the delay at any times


@dataclass(frozen=True)
class Delay:
    """A deterministic delay in seconds."""

    signal: str
    signal_id: str
    names: tuple[str, ...]
    recipe: Recipe
    origin: str = ""  # the waveform's dotted name, where there is just one
    function: str = ""  # the waveform's `Call.own_name`
    band: BandLimited | None = None


@dataclass(frozen=True)
class PulsarSignals:
    """One pulsar's model."""

    name: str
    residuals: np.ndarray
    backends: np.ndarray | None  # of each TOA, if the model has any white noise to tell them
    designs: list[np.ndarray] = field(default_factory=list)  # bases whose prior is flat
    white: list[WhiteTerm] = field(default_factory=list)
    ecorr: list[EcorrTerm] = field(default_factory=list)
    processes: list[GaussianProcess] = field(default_factory=list)
    delays: list[Delay] = field(default_factory=list)
    constants: list[float] = field(default_factory=list)  # terms of ln L that no parameter changes
    spare: list[np.ndarray] = field(default_factory=list)  # bases with no prior; see `Alignment`
