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


def _circular_binary(original: Function, **given: Any) -> Any:
    """Residuals Re[A e^{2iΦ}] h / (2 ω₀^{2/3} ω^{1/3}) at the pulsar, less those at the Earth."""
    if given["check"] or (given["log10_h"] is None) == (given["log10_dist"] is None):
        return original(**given)
    mass, omega = (10.0 ** given["log10_mc"] * constants.Tsun) ** (5 / 3), np.pi * 10.0 ** given["log10_fgw"]
    if given["log10_h"] is None:
        strain = 2 * mass * omega ** (2 / 3) / (10.0 ** given["log10_dist"] * constants.Mpc / constants.c)
    else:
        strain = 10.0 ** given["log10_h"]
    (x, y, z), cos_theta, phi, cos_inc = (given[key] for key in ("pos", "cos_gwtheta", "gwphi", "cos_inc"))
    sin_theta, along = jnp.sqrt(1 - cos_theta**2), x * jnp.cos(phi) + y * jnp.sin(phi)
    away = 1 - sin_theta * along - cos_theta * z  # 1 - cos μ
    # This is F₊ + i F×, turned by the polarisation angle.
    pattern = (x * jnp.sin(phi) - y * jnp.cos(phi) + 1j * (sin_theta * z - cos_theta * along)) ** 2 / (
        2 * away
    )
    pattern = pattern * jnp.exp(2j * given["psi"])
    times, rate = given["toas"] - given["tref"], 256 / 5 * mass * omega ** (8 / 3)

    def advance(time: Any) -> Any:
        """The orbital phase of a chirp, in a form that keeps its digits when the chirp is slow."""
        return -1.6 * omega / rate * jnp.expm1(0.625 * jnp.log1p(-rate * time))

    def term(delay: Any, offset: Any) -> Any:
        """The term that left the binary this much earlier. `offset` stands in for its phase at `tref`."""
        if given["evolve"]:
            slowing, phase = (1 - rate * (times - delay)) ** 0.125, advance(times - delay) - advance(-delay)
        else:
            slowing = (1 + rate * delay) ** 0.125 if given["phase_approx"] else 1.0
            phase = omega * times / slowing**3
        if not (given["evolve"] or given["phase_approx"]):
            offset = -omega * delay
        phase = given["phase0"] + 2 * (phase + (advance(-delay) if offset is None else offset))
        wave = (1 + cos_inc**2) * pattern.real * jnp.sin(phase) + 2 * cos_inc * pattern.imag * jnp.cos(phase)
        return strain / (2 * omega) * slowing * wave

    if not given["psrTerm"]:
        return -term(0.0, 0.0)
    kpc = jnp.maximum(given["pdist"][0] + given["pdist"][1] * given["p_dist"], 0.0)
    return term(kpc * constants.kpc / constants.c * away, given["p_phase"]) - term(0.0, 0.0)


def _inverse_gamma(_: Function, value: Any, alpha: Any, gamma: Any) -> Any:
    positive = jnp.where(value > 0, value, 1.0)
    return jnp.where(value > 0, gamma_distribution.pdf(1 / positive, alpha, scale=1 / gamma) / positive**2, 0)


TRACEABLE = {
    "enterprise.signals.gp_priors.t_process_adapt": _twin(_adaptive_t_process),
    "enterprise.signals.gp_priors.InvGammaPrior": _twin(_inverse_gamma),
    "enterprise.signals.gp_bases.createfourierdesignmatrix_general": _twin(_chromatic_basis),
    "enterprise_extensions.chromatic.chromatic.chromatic_quad_basis": _twin(_chromatic_quadratic),
    "enterprise_extensions.chromatic.chromatic.chrom_exp_decay": _twin(_exponential_dip),
    "enterprise_extensions.deterministic.cw_delay": _twin(_circular_binary),
    "enterprise_extensions.dropout.dropout_powerlaw": _twin(_dropout),
}
