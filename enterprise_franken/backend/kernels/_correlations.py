"""The covariance of the pulsars' whitened common modes, where processes are correlated."""

from typing import Any

import jax
import jax.numpy as jnp

from enterprise_franken.backend.kernels._linalg import cholesky
from enterprise_franken.backend.kernels._pulsar import CORNER


def with_border(root: Any, data: Any, owner: Any, orfs: Any, xp: Any = jnp) -> tuple[Any, Any, Any, Any]:
    """The first arguments of `correlated_system`, which have one more row for the data.

    Args:
        root: (rows, k), from summaries whose covariance includes the correlated processes.
        data: (rows,).
        owner: (rows,), each row's pulsar.
        orfs: (processes, pulsars, pulsars), zero on the diagonal.
        xp: `numpy` or `jax.numpy`.
    """
    owner = xp.append(owner, 0)
    return xp.pad(root, ((0, 1), (0, 0))), xp.append(data, CORNER), owner, xp.take(orfs, owner, axis=2)


def correlated_system(root: Any, data: Any, owner: Any, columns: Any, spectra: Any) -> jax.Array:
    """The covariance K = I + Σ Γ ∘ (root φ rootᵀ) of the whitened data, bordered by that data.

    `spectra` is (processes, k). With Γ's `columns` gathered before, the large gather copies whole rows.
    """
    cross = sum(
        jnp.take(orf, owner, axis=0, mode="clip") * ((root * phi) @ root.T)
        for phi, orf in zip(spectra, columns, strict=True)
    )
    i, j, last = jnp.arange(len(data))[:, None], jnp.arange(len(data)), len(data) - 1
    return jnp.where(j == last, data[:, None], jnp.where(i == last, data, jnp.where(i == j, 1.0, cross)))


def prior_is_definite(variance: Any, spectra: Any, orfs: Any, xp: Any = jnp) -> Any:
    """Whether each mode's covariance between pulsars is positive definite, as enterprise requires."""
    scale = variance.T**-0.5
    matrix = xp.einsum("ck,cab->kab", spectra, orfs) * scale[:, :, None] * scale[:, None, :]
    factorise = cholesky if xp is jnp else xp.linalg.cholesky
    return xp.isfinite(factorise(matrix + xp.eye(len(variance)))).all()
