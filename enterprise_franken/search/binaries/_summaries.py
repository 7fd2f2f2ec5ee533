"""What a candidate's draws say: where the binary is, and how loud it may be."""

import numpy as np

from enterprise_franken.detection import cw
from enterprise_franken.search.binaries._follow_up import FollowUp

# A band or a sky cell takes a loud candidate's limit if it holds this share of the posterior.
_HOLDS = 0.01


def best_of(candidate: cw.Candidate) -> dict[str, float]:
    """The medians and the most central direction of the likeliest tenth of the draws."""
    ratios = candidate.state["draws_ln_ratios"].sum(axis=-1).ravel()
    top = np.argsort(-ratios)[: min(len(ratios) // 10, 1000)]
    draws = {name: values.ravel()[top] for name, values in candidate.parameters().items()}
    dec, ra = np.arcsin(draws["costheta"]), draws["phi"]
    vectors = np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    central = np.exp(10 * vectors @ vectors.T).sum(axis=1).argmax()
    medians = {name: float(np.median(draws[name])) for name in ("log10_fgw", "log10_h", "log10_Mc")}
    return {
        "frequency": 10 ** medians.pop("log10_fgw"),
        "ra": float(ra[central]),
        "dec": float(dec[central]),
        **medians,
    }


def _limit(log10_x: np.ndarray) -> float:
    """Under a prior that is uniform in x, from draws under one that is uniform in log x."""
    weights = 10 ** (log10_x - log10_x.max())
    return float(np.quantile(log10_x, cw.LEVEL, weights=weights, method="inverted_cdf"))


def with_loud_candidate(
    scanned: tuple[np.ndarray, np.ndarray], found: FollowUp, space: cw.SearchSpace, name: str = "log10_h"
) -> tuple[np.ndarray, np.ndarray]:
    """Take limits on `name` and their errors, (bands,) or (bands, sky cells), from a loud candidate's chains.

    The scan's noise was sampled without the binary, and has absorbed part of a loud one. So the chains' limit
    is used where it is surely the higher, or the more precise. Its error is the jackknife's over the chains.
    """
    if not (found.is_loud or found.ln_b > 4):
        return scanned
    draws, (limits, errors) = found.candidate.parameters(), (each.copy() for each in scanned)
    places = [space.band_of(10 ** draws["log10_fgw"]), cw.cell_of(draws["costheta"], draws["phi"])]
    flat, values = np.ravel_multi_index(places[: limits.ndim], limits.shape), draws[name]
    chains = np.arange(len(flat))[:, None]
    for place in np.flatnonzero(np.bincount(flat.ravel()) >= _HOLDS * flat.size):
        if (flat == place).any(axis=1).sum() < 2:
            continue
        others = [_limit(values[(flat == place) & (chains != chain)]) for chain in chains]
        own, error = _limit(values[flat == place]), np.sqrt((len(flat) - 1) * np.var(others))
        if own - 2 * error > limits.flat[place] or error < errors.flat[place]:
            limits.flat[place], errors.flat[place] = own, error
    return limits, errors
