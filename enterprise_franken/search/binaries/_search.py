"""A search for binaries from start to finish: the background, the scan, and the best candidate."""

import os
import secrets
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from enterprise_franken import inference, models
from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken._memory import return_free_memory
from enterprise_franken.backend import find_device
from enterprise_franken.backend.plan import listed
from enterprise_franken.detection import cw
from enterprise_franken.inference import Alone, Noise, Posterior
from enterprise_franken.provenance import describe_model
from enterprise_franken.pulsar import as_franken, with_simulation
from enterprise_franken.search.binaries._checkpoints import Checkpoints
from enterprise_franken.search.binaries._follow_up import FollowUp, follow_up
from enterprise_franken.search.binaries._result import BinarySearch, plain
from enterprise_franken.search.binaries._scanning import DOUBTFUL_LIMIT, Scan, run_scan
from enterprise_franken.search.binaries._summaries import best_of, with_loud_candidate

# The share of the false alarms that is given to the test on the Bayes factor, and not to that on Fe.
_BAYES_SHARE = 0.01


@dataclass(frozen=True)
class BinarySettings:
    """The options of `search_cw`, and what `franken cw` adds to them."""

    frequencies: Any = None
    position: Any = None
    distance: Any = None
    background: str = "hd"
    seed: int | None = None
    device: Any = None
    options: Mapping[str, Any] = field(default_factory=dict)
    described: dict[str, str] = field(default_factory=dict)  # the options as the user typed them
    force: bool = False


def search_cw(
    psrs: Sequence[Any],
    *,
    frequencies: float | tuple[float, float] | None = None,
    noise: Noise | str | os.PathLike[str] | None = None,
    seed: int | None = None,
    device: Any = None,
    position: tuple[float, float] | None = None,
    distance: float | None = None,
    background: str = "hd",
    **model_options: Any,
) -> BinarySearch:
    """Search for one circular black-hole binary, with the noise and the background marginalised.

    Args:
        psrs: Two or more FrankenPulsars or enterprise pulsars.
        frequencies: The range of gravitational-wave frequencies in Hz, or one frequency. The default is 1
            to 100 nHz, and the most is 200 cycles over the data's span.
        noise: What `sample_noise` returned, or its folder. Without it, each pulsar's noise is sampled first.
        seed: The same seed gives the same result.
        device: Such as "cpu" or "cuda:1".
        position: A right ascension and a declination in radians, to search there alone.
        distance: The luminosity distance in Mpc of the galaxy at that position.
        background: "hd" for a background with Hellings-Downs correlations, or "curn" for one without.
        **model_options: Keywords of `models.hd` or `models.curn`. By default they are those of `noise`.

    Returns:
        A result with `ln_b`, a global `p_value`, the `best` candidate, its `posterior`, and
        `upper_limit(frequency)`.
    """
    settings = BinarySettings(frequencies, position, distance, background, seed, device, model_options)
    psrs = models.as_pulsars(psrs)
    return run_binary_search(psrs, psrs, settings, Noise.of(noise), Checkpoints())


def _seed(settings: BinarySettings, space: cw.SearchSpace, kept: Checkpoints) -> int:
    """Record the search's settings, or check that they are those of the search to continue."""
    old = {} if settings.force else kept.settings()
    seed = old.get("seed", secrets.randbits(32)) if settings.seed is None else int(settings.seed)
    new = {
        "frequencies": [space.lowest, space.highest],
        "position": space.position and list(space.position),
        "distance": space.distance,
        "background": settings.background,
        "seed": seed,
    }
    if changes := [
        f"its {name} was {old[name]}, not {new[name]}" for name in old if old[name] != new.get(name)
    ]:
        raise FrankenError(
            f"Cannot resume {kept.folder}: {'; '.join(changes)}. "
            "Repeat the first command, or choose another folder."
        )
    if settings.force:
        kept.clear()
    kept.keep_settings(new)
    return int(seed)


def run_binary_search(
    psrs: Sequence[Any],
    everyone: Sequence[Any],
    settings: BinarySettings,
    noise: Noise | None,
    kept: Checkpoints,
) -> BinarySearch:
    """Search some of an array's pulsars, under the model that they have in the whole array."""
    if settings.background not in ("hd", "curn"):
        raise FrankenError(f"background is 'hd' or 'curn', not {settings.background!r}.")
    if len(psrs) < 2:
        raise FrankenError(
            "A search for binaries needs two pulsars or more, to tell one from a pulsar's noise."
        )
    inference.PosteriorSettings(seed=settings.seed)
    space = cw.SearchSpace.of(
        settings.frequencies, settings.position, settings.distance, inference.span_of(psrs)
    )
    build, device = getattr(models, settings.background), find_device(settings.device)
    options = inference.options_with_noise(build, everyone, noise, settings.options)
    pta = models.only(build(everyone, **options), [psr.name for psr in psrs])
    density = inference.density_of(inference.sampled_model(pta))
    common = cw.Background(density)
    if noise and settings.force:  # A refusal must leave the earlier search as it is.
        inference.check_noise(density, noise)
    seed = _seed(settings, space, kept)

    sampling = inference.PosteriorSettings(
        seed=seed, resume=bool(kept.folder), model=settings.background, options=settings.described
    )
    background = inference.run_posterior(pta, kept.path("background"), sampling, device, Alone(), noise=noise)
    if len(inference.noise_of(background)) < len(psrs):
        raise FrankenError("A search for binaries needs each pulsar's noise draws. Give noise= (--noise).")
    pulsars, about = cw.PulsarsOnBasis(psrs, density, common, space.highest), describe_model(pta)
    del pta, density  # On three PTAs, their matrices take most of a gigabyte.
    return_free_memory(cycles=True)
    with inference.worker_pool(Alone(), device) as pool:
        scan = run_scan(pulsars, background._interleaved(), space, seed, pool, kept)
        resample = partial(_noise_without, everyone, options, seed, device, kept)
        found = follow_up(pulsars, background, scan, space, seed, pool, kept, resample)
    posterior = found.candidate.posterior(background._record)
    entries = _entries(psrs, pulsars, space, scan, found, posterior)
    entries |= {
        "background": settings.background,
        "seed": seed,
        "doubts": _doubts(entries, background, posterior) + found.doubts,
    }
    for doubt in entries["doubts"]:
        warnings.warn(doubt, FrankenWarning, stacklevel=3)
    return BinarySearch(entries, posterior, about)


def _noise_without(
    everyone: Sequence[Any],
    options: Mapping[str, Any],
    seed: int,
    device: Any,
    kept: Checkpoints,
    attempt: int,
    delays: Mapping[str, Callable[[np.ndarray], np.ndarray]],
) -> Mapping[str, Any]:
    """Sample some pulsars' noise with a binary subtracted. The draws' weights then allow for any binary."""
    record = {"action": "inject", "summary": "subtracted a binary"}
    psrs = [
        with_simulation(as_franken(p), -delays[p.name](p.toas), record) if p.name in delays else p
        for p in everyone
    ]
    pta = models.only(
        models.curn(psrs, **{k: v for k, v in options.items() if k not in ("orf", "also")}), delays
    )
    sampling = inference.NoiseSettings(seed=seed, resume=bool(kept.folder))
    return inference.run_noise(
        pta, kept.path(f"noise-{attempt}"), sampling, options["Tspan"], {}, device, Alone()
    )._stored


def _p_value(scan: Scan, found: FollowUp, space: cw.SearchSpace) -> dict[str, float]:
    """The p-value and its Monte Carlo error, from two tests that share the false alarms (Bonferroni's bound).

    A loud binary can pass for part of the background, and so lower its own Fe. The Bayes factor still sees
    it, and by Markov's inequality, data with no binary exceed a factor B with a chance of at most 1 / B.
    """
    of_fe, error = cw.global_p_value(*scan.largest_fe, scan.simulated, space)
    of_ln_b = float(np.exp(min(0, 2 * found.error - found.ln_b))) / _BAYES_SHARE
    p_value, error = min((min(1.0, of_fe / (1 - _BAYES_SHARE)), error), (of_ln_b, found.error))
    return {"p_value": p_value, "ln_p_error": error}


def _entries(
    psrs: Sequence[Any],
    pulsars: cw.PulsarsOnBasis,
    space: cw.SearchSpace,
    scan: Scan,
    found: FollowUp,
    posterior: Posterior,
) -> dict[str, Any]:
    averages, best, candidate = scan.averages, best_of(found.candidate), found.candidate
    strains, errors = with_loud_candidate(averages.limits, found, space)
    limits = {
        "edges": space.edges,
        "frequencies": space.centres,
        "log10_h": strains,
        "error": errors,
        "distance_1e9": cw.strain_times_distance(space.centres, np.array(9.0)) / 10**strains,
        "ln_b": averages.band_ln_b,
    }
    if not space.position:
        on_sky = with_loud_candidate(averages.sky_limits(), found, space)
        limits |= zip(("sky_log10_h", "sky_error"), on_sky, strict=True)
    if space.distance:
        masses = with_loud_candidate(averages.mass_limits(space.distance), found, space, "log10_Mc")
        limits |= zip(("log10_Mc", "log10_Mc_error"), masses, strict=True)
    loudest = np.unravel_index(scan.fe.argmax(), scan.fe.shape)[0]
    statistics = {
        "frequencies": space.grid,
        "fp": scan.fp,
        "fe": scan.fe.max(axis=1),
        "fe_at_1_percent": np.quantile(scan.simulated, 0.99),
        "map_frequency": space.grid[loudest],
        "map": scan.fe[loudest],
    }
    shares = candidate.state["draws_ln_ratios"].mean(axis=(0, 1))
    x, y, z = pulsars.positions.T
    return {
        "pulsars": pulsars.names,
        "pulsar_positions": plain(np.column_stack([np.arctan2(y, x) % (2 * np.pi), np.arcsin(z)])),
        "toas": sum(len(psr.toas) for psr in psrs),
        "tref": float(pulsars.basis.middle),
        "position": space.position and list(space.position),
        "distance": space.distance,
        "ln_b": found.ln_b,
        "ln_b_error": min(found.error, 1e6),
        **_p_value(scan, found, space),
        "best": best,
        "candidate": {
            "frequencies": [float(candidate.prior.space.lowest), float(candidate.prior.space.highest)],
            "quantiles": {name: plain(posterior.quantiles(name)) for name in posterior._record.common},
            "resampled": found.resampled,
        },
        "shares": {pulsars.names[i]: float(shares[i]) for i in np.argsort(-shares)},
        "noise_draws": len(scan.likeliest),
        "limits": {name: plain(values) for name, values in limits.items()},
        "statistics": {name: plain(values) for name, values in statistics.items()},
    }


def _doubts(entries: Mapping[str, Any], background: Posterior, posterior: Posterior) -> list[str]:
    """A sentence for each result that has not converged."""
    doubts = [
        f"{name} posterior: {each._verdict}"
        for name, each in (("The background's", background), ("The candidate's", posterior))
        if not each.converged
    ]
    if not cw.is_precise(entries["ln_b"], entries["ln_b_error"]):
        doubts.append(
            f"Not converged: ln B has an error of {entries['ln_b_error']:.2f}. "
            "Search a narrower range of frequencies."
        )
    limits = entries["limits"]
    rough = [
        f"{frequency * 1e9:.3g}"
        for frequency, limit, error in zip(
            limits["frequencies"], limits["log10_h"], limits["error"], strict=True
        )
        if limit is not None and (error is None or error > DOUBTFUL_LIMIT)
    ]
    if rough:
        doubts.append(
            f"Not converged: the limits at {listed(rough)} nHz have errors over {DOUBTFUL_LIMIT} dex."
        )
    return doubts
