"""Combine pulsar timing array data with FrankenStat, and run enterprise models on JAX.

Start with `FrankenPulsar` for one pulsar or `combine` for whole releases, build any
enterprise model on the result, and pass it to `accelerate` or `sample_posterior`.

The names here and those of `enterprise_franken.models` are the public interface.
They load on first use, so importing this package loads neither JAX nor PINT.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING
from typing import Any as _Any

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken._version import __version__ as __version__

if _TYPE_CHECKING:
    from enterprise_franken import models
    from enterprise_franken._load import load
    from enterprise_franken.backend import JaxLikelihood, accelerate
    from enterprise_franken.detection import (
        check,
        dropout_factors,
        optimal_statistic,
        sensitivity_curve,
        tension,
    )
    from enterprise_franken.inference import Posterior, bayes_factor, fit_map, sample_noise, sample_posterior
    from enterprise_franken.injection import inject, resimulate
    from enterprise_franken.models import available_models
    from enterprise_franken.pulsar import FrankenPulsar, MetaFrankenPulsar, combine, merged_noisedict
    from enterprise_franken.readers import Source, work_offline
    from enterprise_franken.search import search_cw
    from enterprise_franken.study import simulate

__all__ = [
    "FrankenError",
    "FrankenPulsar",
    "FrankenWarning",
    "JaxLikelihood",
    "MetaFrankenPulsar",
    "Posterior",
    "Source",
    "accelerate",
    "available_models",
    "bayes_factor",
    "check",
    "combine",
    "dropout_factors",
    "fit_map",
    "inject",
    "load",
    "merged_noisedict",
    "models",
    "optimal_statistic",
    "resimulate",
    "sample_noise",
    "sample_posterior",
    "search_cw",
    "sensitivity_curve",
    "simulate",
    "tension",
    "work_offline",
]

_HOMES = {
    "readers": ("Source", "work_offline"),
    "pulsar": ("FrankenPulsar", "MetaFrankenPulsar", "combine", "merged_noisedict"),
    "backend": ("JaxLikelihood", "accelerate"),
    "models": ("available_models",),
    "inference": ("Posterior", "bayes_factor", "fit_map", "sample_noise", "sample_posterior"),
    "_load": ("load",),
    "detection": ("check", "dropout_factors", "optimal_statistic", "sensitivity_curve", "tension"),
    "injection": ("inject", "resimulate"),
    "search": ("search_cw",),
    "study": ("simulate",),
}


def __getattr__(name: str) -> _Any:
    if name == "models":
        return _import_module(f"{__name__}.models")
    for package, names in _HOMES.items():
        if name in names:
            return getattr(_import_module(f"{__name__}.{package}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
