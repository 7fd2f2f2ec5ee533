"""One pulsar's likelihood in extended precision, from enterprise's own matrices and no backend code."""

import numpy as np


def precise_value(model, params):
    """Gram-Schmidt on the whitened [M, F, r], in long double. ECORR must be one kernel signal."""
    real = np.longdouble
    assert np.finfo(real).eps < 1e-18, "this platform has no extended precision"
    count = len(model._residuals)
    design, variance, epochs = np.zeros((count, 0)), np.zeros(count, dtype=real), []
    for signal in model.signals:
        noise = signal.get_ndiag(params)
        if hasattr(noise, "Mmat"):
            design = noise.Mmat
        elif hasattr(noise, "_jvec"):
            epochs = list(zip(noise._idxs, noise._jvec, strict=True))
        elif noise is not None:
            variance += np.asarray(noise)
    phi = np.asarray(model.get_phi(params), dtype=real)
    columns = np.column_stack([design, model.get_basis(params), model.get_detres(params)]).astype(real)

    logdet = np.log(variance).sum() + np.log(phi).sum() + design.shape[1] * np.log(real(1e40))
    for rows, ecorr2 in epochs:
        weights = 1 / variance[rows]
        gain = 1 + ecorr2 * weights.sum()
        columns[rows] -= (1 - gain**-0.5) * (weights @ columns[rows]) / weights.sum()
        logdet += np.log(gain)
    prior = np.zeros((len(phi), columns.shape[1]), dtype=real)
    prior[:, design.shape[1] : -1] = np.diag(phi**-0.5)
    vectors = np.vstack([columns / np.sqrt(variance)[:, None], prior]).T.copy()
    for i, vector in enumerate(vectors[:-1]):
        squared = vector @ vector
        logdet += np.log(squared)
        vectors[i + 1 :] -= np.outer(vectors[i + 1 :] @ vector / squared, vector)
    return float(-0.5 * (vectors[-1] @ vectors[-1] + logdet + count * np.log(2 * real(np.pi))))
