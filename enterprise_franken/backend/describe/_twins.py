"""JAX versions ("twins") of the stock functions that branch on a parameter or write into an array.

Each entry of `TRACEABLE` takes the stock function and returns its JAX version, which calls the original for
all that does not depend on a free parameter. The two are compared at test points before use.
"""

from collections.abc import Callable
from functools import wraps
from inspect import signature
from typing import Any

import jax.numpy as jnp
import numpy as np
from enterprise import constants
from jax.scipy.stats import gamma as gamma_distribution

Function = Callable[..., Any]


def _twin(formula: Function) -> Callable[[Function], Function]:
    """Return a wrapper that gives `formula(original, **all_arguments)` the original's signature."""

    def bind(original: Function) -> Function:
        @wraps(original)
        def twin(*args: Any, **kwargs: Any) -> Any:
            arguments = signature(original).bind(*args, **kwargs)
            arguments.apply_defaults()
            return formula(original, **arguments.arguments)

        twin.__signature__ = signature(original)  # type: ignore[attr-defined]
        return twin

    return bind


def _adaptive_t_process(original: Function, alphas_adapt: Any, nfreq: Any, **rest: Any) -> Any:
    plain = original(**rest)
    if alphas_adapt is None:
        return plain
    if nfreq is None:
        return plain * jnp.repeat(alphas_adapt, rest["components"])
    return plain * jnp.where(np.arange(len(plain)) // 2 == jnp.rint(nfreq), alphas_adapt, 1.0)


def _dropout(original: Function, k_drop: Any, k_dropbin: Any, **rest: Any) -> Any:
    def applies(choice: Any) -> bool:
        return rest["name"] in choice if isinstance(choice, list) else choice in ("all", rest["name"])

    kept = jnp.ones(len(rest["f"]), dtype=bool)
    if k_drop is not None:
        kept &= (k_drop if applies(rest["dropout_psr"]) else 1.0) >= rest["k_threshold"]
    if k_dropbin is not None and applies(rest["dropbin_psr"]):
        kept &= np.arange(len(kept)) // 2 < jnp.trunc(k_dropbin)
    amplitude, gamma = rest.pop("log10_A"), rest.pop("gamma")
    flat, sloped = (original(log10_A=0.0, gamma=g, **{**rest, "k_threshold": 0.0}) for g in (0.0, 1.0))
    return jnp.where(kept, 1.0, 1e-30) * 100.0**amplitude * flat * (sloped / flat) ** gamma


def _chromatic_basis(original: Function, idx: Any, **rest: Any) -> Any:
    if idx is None:
        return original(idx=idx, **rest)
    basis, labels = original(idx=1.0, **rest)
    return basis * ((1400 / rest["freqs"]) ** (idx - 1.0))[:, None], labels


def _chromatic_quadratic(original: Function, **arguments: Any) -> Any:
    basis, labels = _chromatic_basis(original, **arguments)
    return basis / jnp.linalg.norm(basis, axis=0), labels


def _exponential_dip(
    _: Function, toas: Any, freqs: Any, log10_Amp: Any, sign_param: Any, t0: Any, log10_tau: Any, idx: Any
) -> Any:
    elapsed = toas - t0 * constants.day
    decay = jnp.exp(-jnp.maximum(elapsed, 0.0) / (10.0**log10_tau * constants.day))
    return (
        jnp.sign(sign_param) * 10.0**log10_Amp * jnp.where(elapsed >= 0, decay, 0.0) * (1400 / freqs) ** idx
    )


def _inverse_gamma(_: Function, value: Any, alpha: Any, gamma: Any) -> Any:
    positive = jnp.where(value > 0, value, 1.0)
    return jnp.where(value > 0, gamma_distribution.pdf(1 / positive, alpha, scale=1 / gamma) / positive**2, 0)


TRACEABLE = {
    "enterprise.signals.gp_priors.t_process_adapt": _twin(_adaptive_t_process),
    "enterprise.signals.gp_priors.InvGammaPrior": _twin(_inverse_gamma),
    "enterprise.signals.gp_bases.createfourierdesignmatrix_general": _twin(_chromatic_basis),
    "enterprise_extensions.chromatic.chromatic.chromatic_quad_basis": _twin(_chromatic_quadratic),
    "enterprise_extensions.chromatic.chromatic.chrom_exp_decay": _twin(_exponential_dip),
    "enterprise_extensions.dropout.dropout_powerlaw": _twin(_dropout),
}
