"""The Fe and Fp statistics (Ellis, Siemens and Creighton 2012, ApJ 756, 175), and Fe's null distribution.

Each is the likelihood ratio maximised over linear amplitudes: 2F = Nᵀ M⁻¹ N, with Nᵢ = (Aᵢ|r) and
Mᵢⱼ = (Aᵢ|Aⱼ). For Fp the Aᵢ are a sine and a cosine in each pulsar, and for Fe the Earth term's four
waveforms from one direction. The products allow for the background's correlations, so with no binary 2Fe
is χ² with 4 degrees of freedom, and 2Fp with 2 for each pulsar.
"""

import numpy as np

from enterprise_franken.backend.kernels import Array
from enterprise_franken.detection.cw._products import Products, PulsarsOnBasis
from enterprise_franken.detection.cw._space import STATISTIC_CELLS, SearchSpace
from enterprise_franken.detection.cw._waveform import antenna

# Below this share of the largest, an eigenvalue of M is rounding, as when there is one pulsar.
_ROUNDING = 1e-11
# The p-value is counted while so many simulations lie above, and extrapolated from there.
_FEWEST_ABOVE = 20


def _whitener(matrices: Array) -> np.ndarray:
    """K with Kᵀ K = M⁻¹, for each of a stack."""
    scale = 1 / np.sqrt(np.abs(matrices.diagonal(0, -2, -1)) + 1e-300)
    values, vectors = np.linalg.eigh(matrices * scale[..., None] * scale[..., None, :])
    roots = np.sqrt(np.where(values > _ROUNDING * values[..., -1:], values, np.inf))
    return np.asarray(vectors.mT / roots[..., None] * scale[..., None, :])


def f_statistics(
    pulsars: PulsarsOnBasis,
    products: Products,
    space: SearchSpace,
    simulated: np.ndarray,
    chosen: np.ndarray | slice = slice(None),
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return 2Fe, (frequencies, sky), 2Fp, (frequencies,), and the largest 2Fe of each simulation.

    The frequencies are the `chosen` ones of `space.grid`.
    """
    patterns = antenna(pulsars.positions, *space.sky((1, 1) if space.position else STATISTIC_CELLS))[0]
    sky, count = patterns.shape[:2]
    rows = patterns.swapaxes(1, 2).reshape(2 * sky, count)
    data = np.dstack([products.filtered, simulated])
    fe, fp, largest = [], [], np.zeros(simulated.shape[-1])
    for frequency in space.grid[chosen]:
        waves = pulsars.basis.fourier(np.repeat(frequency, 2)).T
        matrix, along = products.between(waves, products.spread(waves)), waves @ data
        fp.append(np.sum((_whitener(matrix.reshape(2 * count, -1)) @ along[..., 0].ravel()) ** 2))
        coherent = (rows @ along.reshape(count, -1)).reshape(sky, 4, -1)
        values = ((_whitener(earth_products(matrix, patterns)) @ coherent) ** 2).sum(axis=1)
        fe.append(values[:, 0])
        largest = np.maximum(largest, values[:, 1:].max(axis=0))
    return np.array(fe), np.array(fp), largest


def earth_products(matrix: Array, patterns: Array) -> Array:
    """M, (sky, 4, 4), from `Products.between` and (F₊, F×). The polarisation is the slower index."""
    sky, count = patterns.shape[:2]
    half = patterns.swapaxes(1, 2).reshape(2 * sky, count) @ matrix.reshape(count, -1)
    return (patterns.swapaxes(1, 2)[:, None] @ half.reshape(sky, 4, count, 2)).reshape(sky, 4, 4)


def global_p_value(
    observed: float, error: float, simulated: np.ndarray, space: SearchSpace
) -> tuple[float, float]:
    """The chance of so large a 2Fe anywhere in a search with no binary, and the error of its logarithm.

    That error comes from the `error` of the observed value, and from the simulations being finite in number.
    Beyond the simulations it falls as x^{1 + d/2} e^{−x/2}, as the maximum of a χ² field with 4 degrees of
    freedom does in d dimensions (Adler and Taylor 2007, Random Fields and Geometry, section 15.10).
    """
    start = np.sort(simulated)[-_FEWEST_ABOVE]
    dimensions = 2 * (space.position is None) + (space.highest > space.lowest)

    def count(value: float) -> int:
        return 1 + int(np.count_nonzero(simulated >= min(value, start)))

    def ln_p(value: float) -> float:
        beyond = max(value, start)
        tail = (1 + dimensions / 2) * np.log(beyond / start) + (start - beyond) / 2
        return float(np.log(count(value) / (1 + len(simulated))) + tail)

    of_counting = 1 / count(observed) - 1 / (1 + len(simulated))
    of_noise = (ln_p(observed - error) - ln_p(observed + error)) / 2
    return float(np.exp(ln_p(observed))), float(np.sqrt(of_counting + of_noise**2))
