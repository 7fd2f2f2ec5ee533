"""The best candidate of a scan: its posterior, and what that changes in the Bayes factor and the limits."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from enterprise_franken.detection import cw
from enterprise_franken.inference import Posterior, WorkerPool, noise_of, now_and_then
from enterprise_franken.search.binaries._checkpoints import Checkpoints
from enterprise_franken.search.binaries._scanning import LN_B_ERROR, Scan

_STARTS = 32
# A band or a sky cell takes a loud candidate's limit if it holds this share of the posterior.
_HOLDS = 0.01


@dataclass(frozen=True)
class FollowUp:
    """`is_loud` says that the chains gave the candidate's part of `ln_b`, and the scan only the rest."""

    candidate: cw.Candidate
    ln_b: float
    error: float
    is_loud: bool
    resampled: list[str]  # the pulsars whose noise was sampled again, with the candidate subtracted


def follow_up(
    pulsars: cw.PulsarsOnBasis,
    background: Posterior,
    scan: Scan,
    space: cw.SearchSpace,
    seed: int,
    pool: WorkerPool,
    kept: Checkpoints,
    resample: Callable[[dict[str, Callable[[np.ndarray], np.ndarray]]], Mapping[str, Any]],
) -> FollowUp:
    """`resample` takes delays, as functions of a pulsar's TOAs, and samples its noise without them."""
    bands = np.flatnonzero(scan.window)
    near = replace(space, lowest=space.edges[bands[0]], highest=space.edges[bands[-1] + 1])
    likeliest = np.concatenate(scan.likeliest[:, bands])

    def sampled(name: str, noise: Mapping[str, Any], starts: np.ndarray) -> cw.Candidate:
        candidate = cw.Candidate(pulsars, noise, near, seed, pool)
        candidate.start(starts, background._interleaved())
        candidate.state = kept.load(name) or candidate.state
        try:
            candidate.converge(now_and_then(lambda: kept.save(name, candidate.state), pool.comm))
        finally:
            kept.save(name, candidate.state)
        return candidate

    candidate = sampled(
        "candidate", noise_of(background), likeliest[np.argsort(-likeliest[:, 0])[:_STARTS], 1:]
    )
    (ln_b, error), rest, is_loud = scan.averages.ln_b(), scan.averages.ln_b(~scan.window), False
    inside = scan.averages.ln_b(scan.window)
    if np.exp(inside[0] - ln_b) * inside[1] > LN_B_ERROR and not space.distance:
        pool.say("the candidate's Bayes factor")
        found = kept.load("evidence") or {"ln_b": np.array(cw.ln_b_of(candidate))}
        kept.save("evidence", found)
        # A mean that one draw dominates may be far too low, whatever its error says.
        if is_loud := bool(found["ln_b"][1] < inside[1] or inside[1] > 3 * LN_B_ERROR):
            parts, errors = np.transpose([found["ln_b"] + [np.log(space.shares[bands].sum()), 0], rest])
            ln_b, error = float(logsumexp(parts)), float(np.linalg.norm(softmax(parts) * errors))

    if unsuited := candidate.unsuited():
        noise = {**noise_of(background), **resample({name: candidate.delay(name) for name in unsuited})}
        starts = np.transpose([values[:, -4:].T.ravel() for values in candidate.parameters().values()])
        del candidate
        candidate = sampled("candidate-again", noise, starts)
    return FollowUp(candidate, ln_b, error, is_loud, unsuited)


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


def with_loud_candidate(limits: np.ndarray, found: FollowUp, space: cw.SearchSpace) -> np.ndarray:
    """Raise the limits, (bands,) or (bands, sky cells), to the candidate's own where it is loud.

    The scan's noise was sampled without the binary, and has absorbed part of a loud one.
    """
    if not (found.is_loud or found.ln_b > 4):
        return limits
    draws, raised = {k: v.ravel() for k, v in found.candidate.parameters().items()}, limits.copy()
    places = [space.band_of(10 ** draws["log10_fgw"]), cw.cell_of(draws["costheta"], draws["phi"])]
    flat = np.ravel_multi_index(places[: limits.ndim], limits.shape)
    for place in np.flatnonzero(np.bincount(flat) >= _HOLDS * len(flat)):
        strains = draws["log10_h"][flat == place]
        own = np.quantile(strains, cw.LEVEL, weights=10 ** (strains - strains.max()), method="inverted_cdf")
        raised.flat[place] = max(raised.flat[place], own)
    return raised
