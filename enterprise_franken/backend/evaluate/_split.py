"""An array's likelihood from each pulsar's `OnCommon`, which a sampler may have stored."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from enterprise_franken.backend.describe import UnsupportedModel
from enterprise_franken.backend.evaluate._by_columns import OnCommon, PulsarLikelihood
from enterprise_franken.backend.evaluate.cached._coupling import Coupling
from enterprise_franken.backend.kernels import Summary, response
from enterprise_franken.backend.plan import CommonDelay, Context, Formula, ReducedPulsar, Split, split_array
from enterprise_franken.backend.runtime import one_blas_thread

# Eigenvalues of the scaled Fᵀ C⁻¹ F below this fraction of the largest are rounding error.
_ROUNDING = 1e-15


class SplitLikelihood:
    """The whole model's ln L, from each pulsar's `OnCommon`. Stored noise draws need no large factorisation.

    The pulsars are in the order of their names, so that a sampler's draws do not depend on the model's order.
    """

    def __init__(self, split: Split, context: Context) -> None:
        self.common, self.shared, width = split.common, split.shared, split.common.width
        self.columns = [each[: split.common.size] for each in split.columns]  # of the common processes
        self.pulsars = list(map(partial(PulsarLikelihood, context=context), split.pulsars, split.columns))
        self.unpack: Callable[..., OnCommon] = OnCommon.unpacker(width)
        self._width = (width + 1) * (width + 4) // 2
        self.sources: set[object] = set()  # the caller's labels for the draws that it has cached
        self._known: list[dict[bytes, np.ndarray]] = [{} for _ in self.pulsars]

    def remember(self, pulsar: int, values: np.ndarray, packed: np.ndarray) -> None:
        """Cache a pulsar's draws, (draws, its parameters), with the `OnCommon.packed` of each."""
        self._known[pulsar].update(zip((row.tobytes() for row in values), packed, strict=True))

    def on_common(self, x: np.ndarray) -> OnCommon:
        """Return every pulsar's `OnCommon` at one point, with the common delays subtracted."""
        rows = []
        for pulsar, known in zip(self.pulsars, self._known, strict=True):
            row = known.get(x[pulsar.indices].tobytes())
            rows.append(pulsar.on_common(x).packed() if row is None else row[: self._width])
        return self.unpack(np.array(rows)).delayed(self.common.coefficients(x))

    @np.errstate(all="ignore")
    def summary(self, x: np.ndarray, roots: bool = True) -> Summary:
        """Return each pulsar's `Summary`. Without `roots`, only the log-likelihoods are computed."""
        with one_blas_thread():
            noise, common = self.on_common(x), self.common.variance(x)
            lnlike, precision = noise.lnlike(common), noise.precision(common)
            if not (roots and np.isfinite(lnlike).all()):
                unknown = np.full(precision.shape, np.nan)
                return Summary(lnlike, unknown[..., None] * unknown[:, None], unknown, unknown)
            weight, filtered = response(noise.gram, precision)
            # Scaled by the common spectrum, the eigenvectors come in the order of their weight in it.
            scale = np.sqrt(np.maximum(common, 1e-8 * common.max(axis=-1, keepdims=True)) + 1e-100)
            values, vectors = np.linalg.eigh(weight * scale[..., None] * scale[..., None, :])
            sizes = np.sqrt(np.where(values > _ROUNDING * values[:, -1:], values, 0.0))
            data = (vectors.mT @ (filtered * scale)[..., None])[..., 0] / np.where(sizes > 0, sizes, np.inf)
            return Summary(lnlike, sizes[..., None] * vectors.mT / scale[:, None], data, 1 / precision)

    def __call__(self, x: np.ndarray, negligible: float = 0.0) -> float:
        """Return ln L. For speed, correlation terms that total less than `negligible` are left out."""
        correlations = self.common.correlations
        summary = self.summary(x, roots=correlations is not None)
        value = float(summary.lnlike.sum())
        if correlations is not None and np.isfinite(value):
            spectra, orfs = map(np.asarray, correlations.at(x))
            value += Coupling(x, summary, spectra, orfs, negligible).value
        return value if np.isfinite(value) else -np.inf


def split_likelihood(
    pulsars: Sequence[ReducedPulsar],
    delays: Sequence[CommonDelay],
    priors: Sequence[Formula],
    context: Context,
) -> SplitLikelihood | UnsupportedModel:
    try:
        with one_blas_thread():
            return SplitLikelihood(
                split_array(sorted(pulsars, key=lambda each: each.name), delays, priors, context), context
            )
    except UnsupportedModel as reason:
        return reason
