"""Sensitivity curves, as Hazboun, Romano and Smith (2019) define them, with no n × n matrix."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from scipy.integrate import trapezoid
from scipy.special import xlogy

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.backend import noise_terms
from enterprise_franken.models import WHITE_KINDS, as_pulsars, noise_model

_YEAR = 365.25 * 86400.0
_BLOCK_SIZE = 4_000_000  # numbers in one block of sinusoids


@dataclass(frozen=True, eq=False)
class SensitivityCurve:
    """The sensitivity of P pulsars to an isotropic background, at F frequencies.

    Attributes:
        frequencies: (F,), in Hz.
        pulsars: The P names.
        inverse_noise: (P, F), each pulsar's inverse-noise-weighted transmission 𝒩⁻¹(f), in s⁻³.
        s_eff: (F,), the array's effective strain noise power, in 1/Hz. Infinite if no two pulsars
            were observed at the same time.
        span: The span of the array, in s.
    """

    frequencies: np.ndarray
    pulsars: tuple[str, ...]
    inverse_noise: np.ndarray
    s_eff: np.ndarray
    span: float

    @property
    def h_c(self) -> np.ndarray:
        """(F,), the array's characteristic strain noise, sqrt(f S_eff)."""
        return np.sqrt(self.frequencies * self.s_eff)

    @property
    def pulsar_h_c(self) -> np.ndarray:
        """(P, F), each pulsar's own characteristic strain noise."""
        with np.errstate(divide="ignore"):
            return np.sqrt(12 * np.pi**2 * self.frequencies**3 / self.inverse_noise)

    def snr(self, log10_A: float, gamma: float = 13 / 3) -> float:
        """The expected S/N of a power-law background, integrated over `frequencies`.

        Args:
            log10_A: Its characteristic strain at a frequency of one a year.
            gamma: The spectral index of its timing residuals.
        """
        f = self.frequencies
        strain_power = 10 ** (2 * log10_A) * (f * _YEAR) ** (3 - gamma) / f
        return float(np.sqrt(2 * self.span * trapezoid((strain_power / self.s_eff) ** 2, f)))


def sensitivity_curve(
    psrs: Sequence[Any],
    params: Mapping[str, float] | None = None,
    *,
    pta: Any = None,
    white_only: bool = False,
    frequencies: Sequence[float] | np.ndarray | None = None,
) -> SensitivityCurve:
    """Compute the sensitivity of pulsars to a gravitational-wave background.

    With `psrs` alone, the noise is their stored white noise and ECORR. With `pta` and `params`, it is
    all the noise of that model, the common process included. The timing model always counts.

    Args:
        psrs: FrankenPulsars or enterprise pulsars.
        params: Values for the free parameters of `pta`, such as `fit_map(pta).params`. With no `pta`,
            white-noise values that replace the stored ones.
        pta: A model of these pulsars.
        white_only: Leave out every process of `pta` but its white noise and ECORR.
        frequencies: (F,), increasing, in Hz. By default 200, log-spaced from a fifth of the
            inverse span to 200 nHz.

    Returns:
        The curves of the array and of each pulsar.
    """
    psrs = as_pulsars(psrs)
    ends = np.array([(psr.toas.min(), psr.toas.max()) for psr in psrs])
    if instant := [psr.name for psr, (first, last) in zip(psrs, ends, strict=True) if first == last]:
        raise FrankenError(f"{instant[0]}: all TOAs are at one time, so it has no sensitivity curve.")
    span = float(np.ptp(ends))
    f = _checked_frequencies(frequencies, span)
    if pta is None:
        pta, params = _white_model(psrs, params or {}, white_only), {}
    by_name = {psr.name: psr for psr in psrs}
    if strangers := sorted(set(pta.pulsars) ^ set(by_name)):
        raise FrankenError(f"pta must model exactly these pulsars, but only one has {', '.join(strangers)}.")
    curves = {}
    for terms in noise_terms(pta, params or {}, signal=None):
        psr = by_name[terms.name]
        if len(terms.variance) != len(psr.toas):
            raise FrankenError(f"{psr.name} has other TOAs in pta. Pass the pulsars that it was built from.")
        red = terms.basis[:, :0] if white_only else terms.basis * np.sqrt(terms.phi)
        curves[psr.name] = _inverse_noise(psr.toas, psr.Mmat, _whitener(terms.variance, terms.epochs), red, f)
    inverse_noise = np.array([curves[name] for name in by_name])
    s_eff = _effective_noise(np.array([psr.pos for psr in psrs]), ends, inverse_noise, f)
    return SensitivityCurve(f, tuple(by_name), inverse_noise, s_eff, span)


def _checked_frequencies(frequencies: Any, span: float) -> np.ndarray:
    if frequencies is None:
        return np.geomspace(0.2 / span, max(2e-7, 2 / span), 200)
    try:
        f = np.array(frequencies, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        f = np.empty(0)
    if f.ndim != 1 or not f.size or not (np.isfinite(f).all() and (np.diff(f, prepend=0) > 0).all()):
        raise FrankenError("frequencies must be a list of positive, increasing numbers, in Hz.")
    return f


def _white_model(psrs: Sequence[Any], params: Mapping[str, float], white_only: bool) -> Any:
    if not white_only and (others := [name for name in params if not name.endswith(WHITE_KINDS)]):
        raise FrankenError(
            f"params has {others[0]}, which needs its model. Pass pta=..., or white_only=True."
        )
    with warnings.catch_warnings():
        # Leaving the other processes out is the point here, and missing values are refused below.
        warnings.simplefilter("ignore", FrankenWarning)
        pta = noise_model(
            psrs, noisedict=params, red_noise=False, dm_noise=False, chromatic_noise=False, dips=False
        )
    if missing := [name.removesuffix("_efac") for name in pta.param_names if name.endswith("_efac")]:
        raise FrankenError(
            f"These backends have no noise values: {', '.join(missing)}. "
            "Give Source(..., noise=PATH), or fit a model and pass pta and params."
        )
    return pta


def _whitener(variance: np.ndarray, epochs: Any) -> Callable[[np.ndarray], np.ndarray]:
    """A map W with WᵀW = N⁻¹, for N = diag(variance) + epochs epochsᵀ.

    W x stacks what is left of x after its best fit by the epochs, and that fit's coefficients.
    """
    weight = variance[:, None] ** -0.5
    if epochs.shape[1] == 0:
        return lambda x: weight * x
    scaled = scipy.sparse.csr_array(epochs.multiply(weight))
    factor = scipy.sparse.linalg.splu((scaled.T @ scaled + scipy.sparse.eye_array(scaled.shape[1])).tocsc())

    def whiten(x: np.ndarray) -> np.ndarray:
        x = weight * x
        fit = factor.solve(scaled.T @ x)
        return np.vstack([x - scaled @ fit, fit])

    return whiten


def _inverse_noise(
    toas: np.ndarray,
    design: np.ndarray,
    whiten: Callable[[np.ndarray], np.ndarray],
    red: np.ndarray,
    f: np.ndarray,
) -> np.ndarray:
    """𝒩⁻¹(f) = F†G (GᵀCG)⁻¹ GᵀF / 2T, for C = N + red redᵀ.

    It is the squared residual of a least-squares fit to a sinusoid. Taking the residual itself, and
    not a difference of squares, keeps the digits where the fit absorbs nearly everything.
    """
    design = whiten(design[:, design.any(axis=0)])
    timing = scipy.linalg.orth(design / np.linalg.norm(design, axis=0)) if design.size else design
    rows, processes = len(timing), np.zeros((len(timing), 0))
    if red.size:
        red = whiten(red)
        red -= timing @ (timing.T @ red)
        processes = scipy.linalg.qr(np.vstack([red, np.eye(red.shape[1])]), mode="economic")[0]
    times, power = toas - toas.mean(), []
    for block in np.array_split(f, min(len(f), 1 + 2 * len(f) * len(toas) // _BLOCK_SIZE)):
        phase = 2 * np.pi * np.outer(times, block)
        waves = whiten(np.hstack([np.cos(phase), np.sin(phase)]))
        waves -= timing @ (timing.T @ waves)
        if red.size:
            fit = processes @ (processes[:rows].T @ waves)
            fit[:rows] -= waves
            waves = fit
        power.append(np.einsum("ij,ij->j", waves, waves).reshape(2, -1).sum(axis=0))
    return np.concatenate(power) / (2 * np.ptp(toas))


def _effective_noise(
    positions: np.ndarray, ends: np.ndarray, inverse_noise: np.ndarray, f: np.ndarray
) -> np.ndarray:
    """S_eff = (Σ_{I<J} (T_IJ / T) χ_IJ² / (S_I S_J))^(-1/2), where T_IJ is the time that a pair shares."""
    unit = positions / np.linalg.norm(positions, axis=1, keepdims=True)
    x = np.clip((1 - unit @ unit.T) / 2, 0, 1)
    hellings_downs = 1.5 * xlogy(x, x) - x / 4 + 0.5
    shared = np.minimum.outer(ends[:, 1], ends[:, 1]) - np.maximum.outer(ends[:, 0], ends[:, 0])
    weights = np.triu(shared.clip(0) / np.ptp(ends) * hellings_downs**2, k=1)
    inverse_strain = inverse_noise / (12 * np.pi**2 * f**2)
    with np.errstate(divide="ignore"):
        return np.sum(inverse_strain * (weights @ inverse_strain), axis=0) ** -0.5
