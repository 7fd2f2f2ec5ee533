"""The best candidate of a scan: its posterior, and what that changes in the Bayes factor."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from enterprise_franken.backend.plan import listed
from enterprise_franken.detection import cw
from enterprise_franken.inference import Posterior, WorkerPool, noise_of, now_and_then
from enterprise_franken.search.binaries._checkpoints import Checkpoints
from enterprise_franken.search.binaries._scanning import LN_B_ERROR, Scan

_STARTS = 32
# How often the noise may be sampled again, and the ln likelihood ratio above which a pulsar's then is.
_MOST_ATTEMPTS, _CARRIES = 3, 5.0
# How far the chains' share of faint binaries may be from the share that the Bayes factors give.
_SHARE_ERROR = 0.15
# Chains that mostly keep to a loud binary start again if the faint ones have this share.
_MOSTLY_FAINT = 0.85
# Above this, a ln B that may be too low is a detection all the same.
_DECISIVE = 5.0


@dataclass(frozen=True)
class FollowUp:
    """`is_loud` says that the chains gave the candidate's part of `ln_b`, and the scan only the rest."""

    candidate: cw.Candidate
    ln_b: float
    error: float
    is_loud: bool
    resampled: list[str]  # the pulsars whose noise was sampled again, with the candidate subtracted
    doubts: list[str]


def follow_up(
    pulsars: cw.PulsarsOnBasis,
    background: Posterior,
    scan: Scan,
    space: cw.SearchSpace,
    seed: int,
    pool: WorkerPool,
    kept: Checkpoints,
    resample: Callable[[int, dict[str, Callable[[np.ndarray], np.ndarray]]], Mapping[str, Any]],
) -> FollowUp:
    """`resample` takes the attempt's number and pulsars' delays, and samples their noise without those."""
    bands = np.flatnonzero(scan.window)
    near = replace(space, lowest=space.edges[bands[0]], highest=space.edges[bands[-1] + 1])
    likeliest = np.concatenate(scan.likeliest[:, bands])

    def sampled(name: str, noise: Mapping[str, Any], starts: np.ndarray) -> cw.Candidate:
        candidate = cw.Candidate(pulsars, noise, near, seed, pool)
        candidate.start(starts, background._interleaved())
        candidate.state |= kept.load(name)
        try:
            candidate.converge(now_and_then(lambda: kept.save(name, candidate.state), pool.comm))
        finally:
            kept.save(name, candidate.state)
        return candidate

    starts = likeliest[np.argsort(-likeliest[:, 0])[:_STARTS], 1:]
    candidate, doubts = sampled("candidate", noise_of(background), starts), []
    (ln_b, error), own = scan.averages.ln_b(), _from_chains(candidate, scan, space, pool, kept)
    if own:
        ln_b, error = _summed(own, scan.averages.ln_b(~scan.window))
    if (unsuited_first := candidate.unsuited()) and ln_b < _DECISIVE:
        doubts.append(
            f"Not converged: ln B may be too low, because few of the noise draws of "
            f"{listed(unsuited_first, 3)} leave room for the candidate. Sample their noise with a larger ess."
        )

    # A chain seldom crosses between "a loud binary" and "more red noise", so check their shares.
    within = own or scan.averages.ln_b(scan.window)
    faint = float(np.exp(scan.averages.ln_b_below(scan.window, scan.faint) - within[0]))
    allowed = _SHARE_ERROR + 2 * min(within[1], 1) * faint * (1 - faint)
    if faint > _MOSTLY_FAINT and candidate.shares_below(scan.faint).mean() < 0.5:
        starts[:, cw.STRAIN], own = np.linspace(cw.LOG10_H[0], np.log10(scan.faint), len(starts)), None
        if space.distance:
            starts[:, 1] = cw.log10_mc_of(10 ** starts[:, 0], 10 ** starts[:, cw.STRAIN], space.distance)
        del candidate
        candidate = sampled("candidate-faint", noise_of(background), starts)

    again: dict[str, Any] = {}
    for attempt in range(_MOST_ATTEMPTS):
        if not (unsuited := set(candidate.unsuited()) - set(again)):
            break
        # The pulsars that carry the binary have all absorbed some of it.
        shares = candidate.state["draws_ln_ratios"].mean(axis=(0, 1))
        unsuited |= {name for name, share in zip(pulsars.names, shares, strict=True) if share > _CARRIES}
        again |= resample(attempt, {name: candidate.delay(name) for name in sorted(unsuited - set(again))})
        starts = np.transpose([values[:, -4:].T.ravel() for values in candidate.parameters().values()])
        del candidate
        candidate = sampled(f"candidate-{attempt}", {**noise_of(background), **again}, starts)
    if abs((share := candidate.shares_below(scan.faint).mean()) - faint) > allowed:
        doubts.append(
            f"Not converged: faint binaries have {share:.0%} of the candidate's posterior, but {faint:.0%} "
            "of its Bayes factor. Its chains do not cross between the two often enough."
        )
    return FollowUp(candidate, ln_b, error, bool(own), sorted(again), doubts)


def _summed(*parts: tuple[float, float]) -> tuple[float, float]:
    """ln of the sum of independent Bayes factors, and its error, from the ln and the error of each."""
    values, errors = np.transpose(parts)
    return float(logsumexp(values)), float(np.linalg.norm(softmax(values) * errors.clip(max=1e6)))


def _from_chains(
    candidate: cw.Candidate, scan: Scan, space: cw.SearchSpace, pool: WorkerPool, kept: Checkpoints
) -> tuple[float, float] | None:
    """What the candidate's frequencies add to ln B, and its error, unless the scan's value will do.

    The scan averages over noise that was sampled with no binary. If a binary can pass for a pulsar's red
    noise, the few draws that leave room for it decide the mean, which is then too low whatever its error.
    """
    (scanned, error), whole = scan.averages.ln_b(scan.window), scan.averages.ln_b()[0]
    share, own = np.log(space.shares[scan.window].sum()), cw.savage_dickey(candidate, scan.invisible)
    excess = own[0] + share - scanned
    is_too_low = not excess < max(3 * np.hypot(error, min(own[1], LN_B_ERROR)), LN_B_ERROR)
    is_rough = np.exp(scanned - whole) * error > LN_B_ERROR
    # The integral takes minutes, and its error is at least 0.3. It gains little on a value fit to quote.
    is_wanted = is_too_low or (is_rough and not cw.is_precise(0, min(error, own[1])))
    if is_wanted and own[1] > 2 * LN_B_ERROR:
        pool.say("the candidate's Bayes factor")
        integral = kept.load("evidence") or {"ln_b": np.array(cw.ln_b_of(candidate))}
        kept.save("evidence", integral)
        own = min(own, tuple(integral["ln_b"]), key=lambda each: each[1])
    if not (is_too_low or (is_rough and own[1] < error)):
        return None
    if not np.isfinite(own[0]):
        return scanned, np.inf
    # The chains may have missed the faint binaries, so they answer for the loud ones alone.
    with np.errstate(divide="ignore"):
        loud = own[0] + share + np.log1p(-candidate.shares_below(scan.faint).mean())
    found = _summed((loud, own[1]), (scan.averages.ln_b_below(scan.window, scan.faint), 0.0))
    return found if found[0] > scanned or is_rough else None
