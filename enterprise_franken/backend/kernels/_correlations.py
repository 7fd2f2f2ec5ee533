"""The covariance of the pulsars' whitened common modes, where processes are correlated."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp

from enterprise_franken.backend.kernels._arrays import Array, namespace
from enterprise_franken.backend.kernels._linalg import cholesky
from enterprise_franken.backend.kernels._pulsar import CORNER


def cross_covariance(left: Array, right: Array, correlations: Iterable[Array], spectra: Array) -> Array:
    """Σ Γ ∘ (left φ rightᵀ): the covariance of rows of the whitened data that belong to different pulsars.

    `left` and `right` are rows of the pulsars' roots, `spectra` is (processes, k), and each process's Γ
    has an entry for each pair of rows.
    """
    first, *others = (orf * ((left * phi) @ right.T) for orf, phi in zip(correlations, spectra, strict=True))
    return sum(others, first)


def with_border(root: Array, data: Array, owner: Array, orfs: Array) -> tuple[Array, Array, Array, Array]:
    """Return the first four arguments of `correlated_system`, padded with one row to hold the data.

    Args:
        root: (rows, k), from summaries whose covariance includes the correlated processes.
        data: (rows,).
        owner: (rows,), each row's pulsar.
        orfs: (processes, pulsars, pulsars), zero on the diagonal.
    """
    xp = namespace(root, data, orfs)
    owner = xp.append(owner, 0)
    return xp.pad(root, ((0, 1), (0, 0))), xp.append(data, CORNER), owner, xp.take(orfs, owner, axis=2)


def correlated_system(root: Array, data: Array, owner: Array, columns: Array, spectra: Array) -> jax.Array:
    """Return [[K, z], [zᵀ, CORNER]], where K = I + Σ Γ ∘ (root φ rootᵀ) is the covariance of the data z.

    `spectra` is (processes, k). `columns` is Γ indexed on one axis already, which makes the rest quick.
    """
    cross = cross_covariance(
        root, root, (jnp.take(orf, owner, axis=0, mode="clip") for orf in columns), spectra
    )
    i, j, last = jnp.arange(len(data))[:, None], jnp.arange(len(data)), len(data) - 1
    return jnp.where(j == last, data[:, None], jnp.where(i == last, data, jnp.where(i == j, 1.0, cross)))


def prior_is_definite(variance: Array, spectra: Array, orfs: Array) -> Array:
    """Whether each mode's covariance between pulsars is positive definite, as enterprise requires."""
    xp, scale = namespace(variance, spectra, orfs), variance.T**-0.5
    matrix = xp.einsum("ck,cab->kab", spectra, orfs) * scale[:, :, None] * scale[:, None, :]
    return xp.isfinite(cholesky(matrix + xp.eye(len(variance)))).all()
