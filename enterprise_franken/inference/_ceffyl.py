"""A free spectrum as ceffyl reads it (Lamb, Taylor and van Haasteren 2023, PRD 108, 103019).

ceffyl takes the likelihood of a spectrum to be the product over frequencies of the densities of log10 ρ.
"""

import json
from itertools import product
from pathlib import Path

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken._output import check_output_folder
from enterprise_franken._scratch import scratch_folder
from enterprise_franken.inference._record import Record, software
from enterprise_franken.inference._recorded_prior import recorded_prior

_FORMAT, _VERSION = "enterprise_franken.ceffyl", 1
#: The ln density where there are no draws, as in ceffyl's published files.
_FLOOR = -36.0
_BINS, _COARSE_BINS, _FOLDS = 1200, 600, 8
_WIDTHS, _KNEES = np.geomspace(0.008, 0.5, 13), 19


def spectrum_of(record: Record) -> tuple[list[str], np.ndarray]:
    """Return the names of the free spectrum's parameters, and their frequencies in Hz."""
    found = ["gw_log10_rho"] if "gw_log10_rho" in record.frequencies else list(record.frequencies)
    if len(found) == 1:
        frequencies = np.array(record.frequencies[found[0]], dtype=float)
        return [f"{found[0]}_{k}" for k in range(len(frequencies))], frequencies
    if found:
        raise FrankenError(f"There are several free spectra: {', '.join(found)}. Call one gw_log10_rho.")
    if any("log10_rho" in name for name in record.common or record.param_names):
        raise FrankenError(
            "This posterior does not record one set of frequencies for all its pulsars. Version 0.2 recorded "
            "none: sample it again in a new folder. In a model of your own, use enterprise's free_spectrum "
            "with one Tspan."
        )
    raise FrankenError('ceffyl needs a free spectrum. Sample a model that was built with psd="spectrum".')


def write_ceffyl(folder: Path, record: Record, samples: np.ndarray) -> None:
    """Write the folder whole or not at all, from the (chains, draws, parameters) `samples`."""
    names, frequencies = spectrum_of(record)
    priors = {recorded_prior(record, name, "ceffyl") for name in names}
    if len(priors) > 1 or (prior := priors.pop()).kind != "Uniform":
        raise FrankenError(
            "ceffyl takes the densities for likelihoods, which needs one prior, uniform in log10 ρ, at every "
            "frequency. Sample without upper_limit=True or a prior of your own."
        )
    if not np.allclose(np.diff(frequencies), frequencies[0], rtol=1e-6, atol=0):
        raise FrankenError(
            "ceffyl takes every bin to be 1 / T wide, so the frequencies must be 1 / T, 2 / T, ..."
        )
    if check_output_folder(folder, force=True).exists() and any(folder.iterdir()):
        raise FrankenError(f"{folder} is not empty. Choose another folder, or remove that one.")
    draws = samples[..., [record.param_names.index(name) for name in names]]
    grid, density = densities(np.concatenate(draws).T, prior.low, prior.high)
    about = {"format": _FORMAT, "version": _VERSION, "pulsars": record.pulsars, "software": software()}
    target = folder.resolve()
    try:
        with scratch_folder(target.parent) as staging:
            with np.errstate(divide="ignore"):
                np.save(staging / "density.npy", np.log(density).clip(_FLOOR)[None])
            np.save(staging / "log10rhogrid.npy", grid)
            np.save(staging / "freqs.npy", frequencies)
            labels = "".join(f"gw_log10_rho_{k}\n" for k in range(len(names)))
            for name, text in (
                ("log10rholabels.txt", labels),
                ("pulsar_list.txt", "freespec\n"),
                ("franken.json", json.dumps(about, indent=1) + "\n"),
            ):
                (staging / name).write_text(text, encoding="utf-8")
            staging.rename(target)
    except OSError as error:
        raise FrankenError(f"Cannot write to {folder}: {error.strerror or error}.") from error


def densities(draws: np.ndarray, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """Return a uniform grid of log10 ρ, and on it the density of each row of (frequencies, draws).

    The likelihood depends on ρ² plus the noise's power, so it has a long plateau and then a sharp edge, which
    no one kernel suits. The kernel here is Gaussian in y = log10 (ρ² + ρ₀²) / 2. Its width and ρ₀ are chosen
    by cross-validation: the estimate from the other draws must best predict each long stretch of the chains.
    """

    def binned(values: np.ndarray, bins: int) -> np.ndarray:
        return np.array([np.histogram(row, bins, (low, high), density=True)[0] for row in values])

    def centres(bins: int) -> np.ndarray:
        return low + (np.arange(bins) + 0.5) * (high - low) / bins

    folds = np.array([binned(part, _COARSE_BINS) for part in np.array_split(draws, _FOLDS, axis=1)])
    others = (folds.sum(axis=0) - folds) / (_FOLDS - 1)
    choices, scores = list(product(np.linspace(low, high, _KNEES), _WIDTHS)), []
    for knee, width in choices:
        estimate = _smoothed(others, centres(_COARSE_BINS), knee, width)
        scores.append(-(folds * np.log(estimate + 1 / draws.shape[1])).sum(axis=(0, 2)))
    grid = centres(_BINS)
    best = zip(binned(draws, _BINS), np.argmin(scores, axis=0), strict=True)
    return grid, np.array([_smoothed(row, grid, *choices[at]) for row, at in best])


def _smoothed(histograms: np.ndarray, grid: np.ndarray, knee: float, width: float) -> np.ndarray:
    """Return a kernel-weighted mean along the last axis, with the same sum. It does not fall at the ends."""
    y = np.logaddexp(grid * np.log(100), knee * np.log(100)) / np.log(100)
    kernel = np.exp(-0.5 * (((y[:, None] - y) / width) ** 2).clip(max=400))
    mean = histograms @ kernel / kernel.sum(axis=0)
    return mean * histograms.sum(axis=-1, keepdims=True) / mean.sum(axis=-1, keepdims=True)
