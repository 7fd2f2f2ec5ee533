"""Several correlations fitted together over noise draws, and the part that each pulsar plays in them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken.detection._array import Array
from enterprise_franken.detection.statistic._modes import Modes
from enterprise_franken.detection.statistic._orf import Orf, correlation
from enterprise_franken.detection.statistic._pair_covariance import variance_in_background
from enterprise_franken.detection.statistic._pairs import PairSums, square


@dataclass(frozen=True, eq=False)
class Components:
    """Correlations fitted together. The last axis of each array follows `orfs`.

    Attributes:
        orfs: The correlations.
        pulsars: The pulsars' names.
        snr: The mean S/N over the draws, against no correlations at all.
        snr_std: Its standard deviation over the draws.
        snr_in_background: `snr` over the scatter that it would have if the model's common process were a
            Hellings-Downs background. This is the test of a monopole or dipole beside a background.
        shares: Half of each pair's term of the S/N goes to each of its pulsars, so the shares add up to
            `snr`. Shape (P, orfs).
        snr_without: The mean S/N without each pulsar's pairs, at the same draws, shape (P, orfs). It is
            NaN where too few pairs are left.
    """

    orfs: tuple[Orf, ...]
    pulsars: tuple[str, ...]
    snr: Array
    snr_std: Array
    snr_in_background: Array
    shares: Array
    snr_without: Array


def _snr_weights(sums: PairSums, orfs: Sequence[Orf]) -> tuple[Array, Array]:
    """Return M (..., orfs, orfs) and the design D (orfs, pairs), for which the S/N is M D products."""
    design = np.array([correlation(orf, sums.angle) for orf in orfs])
    error = sums.joint(orfs).amplitude2_error
    normal = np.tensordot(sums.response, design[:, None] * design, axes=(-1, -1))
    return np.linalg.inv(normal) / error[..., None], design


def _snr_without(sums: PairSums, orfs: Sequence[Orf], kept: Array) -> Array:
    parts = {name: getattr(sums, name)[..., kept] for name in ("angle", "product", "response", "variance")}
    try:
        return replace(sums, **parts).joint(orfs).snr.mean(axis=0)
    except FrankenError:
        return np.full(len(orfs), np.nan)


def components(
    sums: PairSums, some_draws: Iterable[Modes], pulsars: tuple[str, ...], orfs: Sequence[Orf]
) -> Components:
    """Fit `sums`, which has a leading axis of draws. `some_draws` give the scatter in a background."""
    snr = sums.joint(orfs).snr
    mixing, design = _snr_weights(sums, orfs)
    terms = np.einsum("ijp,jp->ip", np.tensordot(mixing, sums.product, axes=(0, 0)), design) / len(snr)
    variance = [
        variance_in_background(modes, np.matmul(*_snr_weights(modes.sums(), orfs))) for modes in some_draws
    ]
    first, second = np.triu_indices(len(pulsars), 1)
    return Components(
        orfs=tuple(orfs),
        pulsars=pulsars,
        snr=snr.mean(axis=0),
        snr_std=snr.std(axis=0),
        snr_in_background=snr.mean(axis=0) / np.sqrt(np.mean(variance, axis=0)),
        shares=np.array([square(row).sum(axis=1) / 2 for row in terms]).T,
        snr_without=np.array(
            [_snr_without(sums, orfs, (first != a) & (second != a)) for a in range(len(pulsars))]
        ),
    )
