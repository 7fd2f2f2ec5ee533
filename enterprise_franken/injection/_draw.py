"""One realisation of an enterprise model, through the methods that every signal has.

A pulsar's residuals are r = Σ d + Σ n + Σ F a, over its signals' delays d, white noise n ~ N(0, N) and
Gaussian processes with basis F and coefficients a ~ N(0, φ) (Lentati et al. 2013, PRD 87, 104021).
"""

import copy
import hashlib
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import combinations
from typing import Any

import numpy as np
from enterprise.signals import signal_base
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from enterprise_franken._errors import FrankenError, FrankenWarning

#: The most rows of a covariance matrix that is factorised whole, which then takes 0.8 GB.
MAX_DENSE = 10_000
#: enterprise gives a variance of 1e40 s² to what it marginalises under a flat prior.
_FLAT = 1e30


def realisation(pta: Any, values: Mapping[str, Any], streams: Mapping[str, str]) -> dict[str, np.ndarray]:
    """Return each pulsar's residuals in s, (n,), by its name. The PTA's signals must have nothing cached.

    `streams` has a text for each pulsar, from which its random numbers follow. Each signal has its own,
    so a pulsar's noise depends neither on the other pulsars nor on their order.
    """
    residuals, correlated = {}, defaultdict(list)
    for model in sorted(pta.pulsarmodels, key=lambda model: model.psrname):
        total = residuals[model.psrname] = np.zeros(len(model._residuals))
        seen: Counter[str] = Counter()
        for signal in model.signals:
            seen[signal.signal_id] += 1
            key = f"{streams[model.psrname]} {signal.signal_id} {seen[signal.signal_id]}"
            rng = np.random.default_rng(int.from_bytes(hashlib.sha256(key.encode()).digest()))
            # A copy, so that each basis is freed after use.
            signal = copy.copy(signal)
            with _naming(signal):
                total += signal.get_delay(values)
                total += _white(signal.get_ndiag(values), len(total), rng)
                if (basis := signal.get_basis(values)) is None:
                    continue
                if isinstance(signal, signal_base.CommonSignal):
                    correlated[type(signal)].append((signal, rng.standard_normal(basis.shape[1])))
                else:
                    total += basis @ _coefficients(np.asarray(signal.get_phi(values)), basis.shape[1], rng)
    _warn_if_apart([[signal for signal, _ in members] for members in correlated.values()])
    for members in correlated.values():
        signals, normal = zip(*members, strict=True)
        with _naming(signals[0]):
            for signal, own in zip(signals, _correlated(signals, np.array(normal), values), strict=True):
                residuals[signal.psrname] += signal.get_basis(values) @ own
    return residuals


@contextmanager
def _naming(signal: Any) -> Iterator[None]:
    try:
        yield
    except (FrankenError, ArithmeticError, ValueError, TypeError, IndexError) as error:
        raise FrankenError(
            f"Cannot draw the signal {signal.signal_id} of {signal.psrname}: {error}"
        ) from error


def _white(matrix: Any, size: int, rng: np.random.Generator) -> np.ndarray:
    """A draw from N, in any of the forms that `get_ndiag` returns."""
    noise = np.zeros(size)
    if matrix is None or hasattr(matrix, "Mmat"):  # The second is a marginalised timing model.
        return noise
    if isinstance(matrix, np.ndarray):
        return _scaled(np.asarray(matrix), rng.standard_normal(size))
    if sparse.issparse(matrix):
        matrix = sparse.csr_array(matrix)
        labels = connected_components(matrix, directed=False)[1]
        for rows in np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1]):
            _check_size(len(rows))
            noise[rows] = _scaled(matrix[rows][:, rows].toarray(), rng.standard_normal(len(rows)))
        return noise
    if hasattr(matrix, "_jvec"):  # ECORR: one offset for each epoch
        offsets = _scaled(matrix._jvec, rng.standard_normal(len(matrix._jvec)))
    elif hasattr(matrix, "_blocks"):
        offsets = [_scaled(block, rng.standard_normal(len(block))) for block in matrix._blocks]  # type: ignore[assignment]
    else:
        raise FrankenError(f"its white noise is a {type(matrix).__name__}, which enterprise does not define.")
    for rows, offset in zip(matrix._slices, offsets, strict=True):
        noise[rows] += offset
    return noise + _scaled(np.broadcast_to(matrix._nvec, size), rng.standard_normal(size))


def _coefficients(phi: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """A draw from φ. The timing model's columns get none, since no likelihood depends on them."""
    variances = np.diagonal(phi) if phi.ndim == 2 else phi
    is_flat = (variances > _FLAT) & np.isfinite(variances)
    return _scaled(
        phi * ~(is_flat[:, None] | is_flat if phi.ndim == 2 else is_flat), rng.standard_normal(size)
    )


def _correlated(signals: tuple[Any, ...], normal: np.ndarray, values: Mapping[str, Any]) -> np.ndarray:
    """One common process's coefficients, (pulsars, k), with covariance Γ_ab φ, from `normal` ones."""
    count, size = normal.shape
    own = [np.asarray(signal.get_phi(values)) for signal in signals]
    is_diagonal = own[0].ndim < 2
    _check_size(count if is_diagonal else count * size)
    phi = np.zeros((count, count, size) if is_diagonal else (count, count, size, size))
    phi[range(count), range(count)] = own
    for a, b in combinations(range(count), 2):
        cross = np.asarray(type(signals[a]).get_phicross(signals[a], signals[b], values))
        phi[a, b], phi[b, a] = cross, cross.T
    if is_diagonal:
        return np.column_stack([_scaled(phi[..., k], normal[:, k]) for k in range(size)])
    return _scaled(phi.swapaxes(1, 2).reshape(count * size, -1), normal.ravel()).reshape(count, size)


def _scaled(covariance: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """C^½ z, for a matrix or its diagonal. The symmetric root exists even if C is singular."""
    if not np.isfinite(covariance).all():
        raise FrankenError("its variance is not finite at these parameters.")
    if covariance.ndim < 2:
        variances, vectors = covariance, None
    else:
        _check_size(len(covariance))
        variances, vectors = np.linalg.eigh(covariance)
    if variances.min(initial=0) < -1e-8 * variances.max(initial=0):
        raise FrankenError("its covariance has a negative eigenvalue, so no random process has it.")
    root = np.sqrt(variances.clip(0))
    return root * normal if vectors is None else vectors @ (root * (normal @ vectors))


def _check_size(rows: int) -> None:
    if rows > MAX_DENSE:
        raise FrankenError(
            f"its covariance is a dense matrix of {rows:,} rows, beyond the limit of {MAX_DENSE:,}."
        )


def _warn_if_apart(groups: list[list[Any]]) -> None:
    """enterprise correlates the pulsars that share one signal object, and does not look at its name."""
    alone = Counter(group[0].signal_id for group in groups if len(group) == 1)
    for name in (name for name, count in alone.items() if count > 1):
        warnings.warn(
            f"The common signal {name} was made anew for each pulsar, so it is not correlated between them. "
            "Make it once, and give that one to every pulsar.",
            FrankenWarning,
            stacklevel=5,
        )
