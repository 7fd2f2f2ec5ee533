"""The maximum a posteriori fit."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.backend import landmarks, objective
from enterprise_franken.backend.plan import listed
from enterprise_franken.inference.fit._scaled_posterior import ScaledPosterior
from enterprise_franken.inference.fit._search import MaximumSearch

# Below this gain in ln posterior, chance alone often gives a common process its maximum.
_MEASURED = 5.0


@dataclass(frozen=True)
class MapFit:
    """The result of `fit_map`.

    Attributes:
        params: The value of every free parameter, by enterprise's name.
        lnposterior: ln likelihood + ln prior at `params`.
        converged: Whether no further step is expected to gain `tolerance` in any pulsar.
        on_bound: The parameters on an edge of their prior, each with "lower" or "upper". An amplitude
            or an EQUAD on its lower bound means only that the data show none.
        evaluations: The number of likelihood gradients that the fit took.
    """

    params: dict[str, Any] = field(repr=False)
    lnposterior: float
    converged: bool
    on_bound: dict[str, str] = field(repr=False)
    evaluations: int

    def update_noise(self, psr: Any) -> None:
        """Store this pulsar's fitted EFAC, EQUAD and ECORR values in its `noisedict`.

        Models built from it afterwards hold them fixed. Save the pulsar again to keep them.

        Raises:
            FrankenError: If the fit has no white-noise parameter of this pulsar.
        """
        stored = getattr(psr, "noisedict", None) or {}
        fitted = {}
        for backend in np.unique(psr.backend_flags):
            prefix = f"{psr.name}_{backend}_"
            for key in (prefix + kind for kind in ("efac", "log10_t2equad", "log10_ecorr")):
                if key in self.params:
                    fitted[key] = self.params[key]
            if prefix + "log10_tnequad" in self.params:
                efac = fitted.get(prefix + "efac", stored.get(prefix + "efac", 1.0))
                fitted[prefix + "log10_t2equad"] = self.params[prefix + "log10_tnequad"] - float(
                    np.log10(efac)
                )
                stored.pop(prefix + "log10_tnequad", None)
        if not fitted:
            raise FrankenError(
                f"This fit has no white-noise parameter of {psr.name}'s backends."
                " Fit a model of that pulsar that was built with white_vary=True."
            )
        stored.update(fitted)
        psr.noisedict = stored


def _flatten(start: Mapping[str, Any], names: list[str]) -> dict[str, float]:
    if not isinstance(start, Mapping):
        raise FrankenError("start must be a dictionary of parameter values, such as pta.map_params(x).")
    flat = {}
    for name, value in start.items():
        entries = {f"{name}_{i}": item for i, item in enumerate(value)} if np.ndim(value) else {name: value}
        for key in entries.keys() & set(names):
            if not isinstance(entries[key], Real | np.ndarray):
                raise FrankenError(f"start gives {key} = {entries[key]!r}, which is not a number.")
            flat[key] = float(entries[key])
    if not flat:
        raise FrankenError(f"start names no parameter of this model, such as {names[0]}.")
    return flat


def fit_map(
    pta: Any,
    *,
    start: Mapping[str, Any] | None = None,
    restarts: int = 2,
    red_noise_penalty: float = 0.0,
    tolerance: float = 1e-3,
    seed: int = 0,
) -> MapFit:
    """Find the maximum a posteriori parameters of an enterprise model, within the bounds of its priors.

    It takes bounded quasi-Newton steps on JAX gradients. The pulsars of an uncorrelated model are all
    fitted at once, and refitted at each step of the common parameters.

    Where every pulsar has free red noise, the plain maximum often has no common process, however
    strong the background: each pulsar's own power law fits its share a little better. To measure the
    common process, or to feed `optimal_statistic`, pass `red_noise_penalty=2`.

    Args:
        pta: An enterprise PTA of one pulsar or many, accelerated or not.
        start: Parameter values to climb from as well; with `restarts=0`, from there only, though with
            a penalty each pulsar's red noise is sought anew. Names that the model lacks are ignored, and
            noise that is left out starts at its lowest amplitude.
        restarts: How many times to search again from other points, keeping the best for each pulsar.
        red_noise_penalty: A pulsar keeps its red noise, which is its own achromatic process of the
            fewest frequencies, only if that raises the ln posterior by more than this;
            otherwise the amplitude goes to the bottom of its prior. Akaike's criterion for a
            power law is 2.
        tolerance: The gain in a pulsar's ln posterior below which a step is not worth taking.
        seed: The seed of the restarts.

    Returns:
        The fit, with `.params`, `.lnposterior`, `.converged` and `.on_bound`.

    Raises:
        FrankenError: If the model has no free parameter or no finite posterior, or an option is invalid.

    Warns:
        FrankenWarning: If the fit did not converge, an EFAC is on a bound or another parameter needs a
            wider prior, or the maximum does not measure the common process.
    """
    for name, count in (("restarts", restarts), ("seed", seed)):
        if not isinstance(count, Integral) or count < 0:
            raise FrankenError(f"{name} must be a whole number of at least 0, not {count!r}.")
    if not (isinstance(tolerance, Real) and 0 < tolerance < np.inf):
        raise FrankenError(f"tolerance must be a positive number, not {tolerance!r}.")
    if not (isinstance(red_noise_penalty, Real) and 0 <= red_noise_penalty < np.inf):
        raise FrankenError(f"red_noise_penalty must be a number of at least 0, not {red_noise_penalty!r}.")
    if not hasattr(pta, "param_names"):
        raise FrankenError(
            f"fit_map takes an enterprise PTA, not a {type(pta).__name__}. Build a model first."
        )
    target = objective(pta)
    if not len(target.names):
        raise FrankenError("The model has no free parameter to fit. Free some, as with white_vary=True.")

    posterior = ScaledPosterior(target, landmarks(pta))
    search = MaximumSearch(posterior, penalty=red_noise_penalty, tolerance=tolerance, seed=seed)
    point, common_gain = search.run(
        None if start is None else posterior.given(_flatten(start, posterior.names)), restarts
    )
    if not np.isfinite(point.values).all():
        broken = [pta.pulsars[i] for i in np.flatnonzero(~np.isfinite(point.values))]
        raise FrankenError(
            f"The posterior of {listed(broken, 5) if target.separable else 'this model'} is not finite"
            " at any point tried. Check the residuals, the TOA errors and the fixed noise values."
        )

    x = posterior.parameters(point.u)
    on_bound = {
        name: "lower" if value <= low else "upper"
        for name, value, low, high in zip(posterior.names, x, target.lower, target.upper, strict=True)
        if not low < value < high
    }
    stuck = [
        name for name, side in on_bound.items() if "efac" in name or ("log10" in name and side == "upper")
    ]
    problems = []
    if not point.converged:
        problems.append("The fit did not converge. Fit again with start=fit.params, or a larger tolerance.")
    if stuck:
        problems.append(
            f"The fit is on the edge of the prior in {listed(stuck, 5)}, which can skew a detection"
            " statistic. Check those data and priors."
        )
    if posterior.common.processes and search.red and not red_noise_penalty and common_gain < _MEASURED:
        problems.append(
            "The maximum does not measure the common process: the pulsars' own red noise fits as well, to"
            f" {max(common_gain, 0):.1f} in ln posterior. Pass red_noise_penalty=2 to keep red noise only in"
            " the pulsars that need it."
        )
    for problem in problems:
        warnings.warn(problem, FrankenWarning, stacklevel=2)
    params = {name: value if np.ndim(value) else float(value) for name, value in pta.map_params(x).items()}
    return MapFit(params, float(point.values.sum()), point.converged, on_bound, posterior.evaluations)
