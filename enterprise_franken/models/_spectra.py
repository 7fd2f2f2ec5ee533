"""The spectra that `psd` can name, and the user's own."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from enterprise.signals import gp_priors, parameter

from enterprise_franken._errors import FrankenError
from enterprise_franken.models._checks import check_function

# Each spectrum's function, and the name and prior of each keyword beyond the amplitude and gamma.
# They are those of enterprise_extensions' `common_red_noise_block`.
_SPECTRA: dict[str, tuple[Any, dict[str, tuple[str, float, float]]]] = {
    "powerlaw": (gp_priors.powerlaw, {}),
    "turnover": (gp_priors.turnover, {"lf0": ("log10_fbend", -9, -7), "kappa": ("kappa", 0, 7)}),
    "broken_powerlaw": (
        gp_priors.broken_powerlaw,
        {"delta": ("delta", 0, 7), "log10_fb": ("log10_fb", -10, -7), "kappa": ("kappa", 0.01, 0.5)},
    ),
}


def check_psd(psd: Any) -> None:
    """Refuse what cannot be a spectrum."""
    check_function("psd", psd, (*_SPECTRA, "spectrum"), "my_spectrum(log10_A=parameter.Uniform(-18, -11))")


def has_power_law(psd: Any) -> bool:
    """Whether it is a stock spectrum with the parameters `log10_A` and `gamma`."""
    return psd in _SPECTRA


def named_spectrum(psd: Any, name: str, power_law: Mapping[str, Any], count: int, span: float) -> Any:
    """A spectrum on `count` frequencies k / `span`, whose parameters' names start with `name`.

    They are named here once, since enterprise would give each pulsar its own. `power_law` has the classes
    of `log10_A` and `gamma`.
    """
    if psd == "spectrum":
        return gp_priors.free_spectrum(log10_rho=parameter.Uniform(-10, -4, size=count)(f"{name}_log10_rho"))
    if has_power_law(psd):
        function, more = _SPECTRA[psd]
        return function(
            **{key: kind(f"{name}_{key}") for key, kind in power_law.items()},
            **{key: parameter.Uniform(low, high)(f"{name}_{end}") for key, (end, low, high) in more.items()},
        )
    named = psd(name)
    _try(named, np.repeat(np.arange(1, 1 + count) / span, 2))
    return lambda *_, **__: named


def _try(spectrum: Any, frequencies: np.ndarray) -> None:
    """Call the user's function once, in the middle of its prior."""
    from enterprise_franken.backend.describe import describe_call
    from enterprise_franken.backend.plan import Prior

    prior, name = Prior(list(dict.fromkeys(spectrum.params))), describe_call(spectrum).own_name
    try:
        values = np.asarray(spectrum(frequencies, params=prior.layout.params(prior.probes[0])), dtype=float)
    except Exception as error:  # It is the user's code.
        raise FrankenError(f"The spectrum {name} failed: {type(error).__name__}: {error}") from error
    if values.shape != frequencies.shape or not np.all(values >= 0):
        raise FrankenError(
            f"The spectrum {name} must return a variance in s² for each of the {len(frequencies)} entries of "
            f"f, which has every frequency twice. It returned the shape {values.shape}, with a least value "
            f"of {values.min(initial=np.inf):g}."
        )
