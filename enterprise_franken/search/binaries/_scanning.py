"""The exhaustive part of a search for binaries: one draw of the noise after another, until it is precise."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy import stats

from enterprise_franken.backend.runtime import check_against_cpu, on_cpu
from enterprise_franken.detection import cw
from enterprise_franken.inference import WorkerPool
from enterprise_franken.search.binaries._checkpoints import Checkpoints

#: The error that ln B should have.
LN_B_ERROR = 0.15
#: A limit with a larger error in dex is not to be quoted.
DOUBTFUL_LIMIT = 0.1
# In blocks of `GROUPS` draws: the fewest, the most, and the most for a limit that could not yet be quoted.
_FEWEST_BLOCKS, _MOST_BLOCKS, _MOST_IN_DOUBT = 4, 16, 64
# A block's weight grows up to this one, since the first have not yet learnt which binaries matter.
_FULL_WEIGHT = 6
# In dex: the error that a limit should have after the fewest blocks. It grows as the root of their number,
# which gives the least sum of the bands' variances for the work.
_LIMIT_ERROR = 0.02
# The F statistics are the mean over so many draws, each of which gives so many simulations.
_STATISTIC_DRAWS, _SIMULATIONS = 8, 250
# The p-value rests on the largest Fe, so its highest few frequencies also get every later block of draws.
_PEAKS = 6
# The candidate is sampled within this many times 1 / T of the best band.
_WINDOW = 2.0
# A loud candidate's chains give the limits of the bands whose ln B is within this of the best.
_LEFT_TO_CHAINS = 3.0

_on_device = jax.jit(cw.ln_ratios)


@dataclass(frozen=True)
class Scan:
    """`likeliest` is (draws, bands, 9), as in `cw.BandScan`. `window` marks the bands of the candidate."""

    averages: cw.ScanAverages
    likeliest: np.ndarray
    window: np.ndarray
    invisible: float  # a strain that is far too small to see in those bands
    fe: np.ndarray  # 2Fe averaged over the noise draws, (frequencies, sky)
    largest_fe: tuple[float, float]  # and its standard error
    fp: np.ndarray
    simulated: np.ndarray

    @property
    def faint(self) -> float:
        """A strain with an S/N of about 2. Below it the noise need not adapt, so the scan is reliable."""
        return 10 * self.invisible


def _compiled(draw: cw.NoiseDraw, device: Any) -> Callable[[Any, np.ndarray], np.ndarray]:
    """`ln_ratios` on the device. Its first result is compared with the CPU's."""
    products, checked = jax.device_put(draw.products, device), list[Any]()

    def ln_ratios(binaries: Any, strains: np.ndarray) -> np.ndarray:
        found = np.asarray(_on_device(products, *jax.device_put((binaries, strains), device)))
        if not checked:
            checked.append(cw.ln_ratios(draw.products, binaries, strains))
            check_against_cpu(device, found[0, :4, 0].tolist(), checked[0][0, :4, 0].tolist())
        return found

    return ln_ratios


def run_scan(
    pulsars: cw.PulsarsOnBasis,
    draws: np.ndarray,
    space: cw.SearchSpace,
    seed: int,
    pool: WorkerPool,
    kept: Checkpoints,
) -> Scan:
    """`draws` are of the model with no binary, (draws, parameters)."""
    order = np.random.default_rng([seed, 10]).permutation(len(draws))
    state, count = kept.load("scan"), len(space.centres)
    if "kernels" not in state:
        strains = cw.strains_of(pulsars, cw.NoiseDraw(pulsars, draws[order[0]]).products, space)
        kernels = np.random.default_rng([seed, 13]).random((count, cw.KERNELS, 8))
        kernels[..., 0] = -np.inf
        ln_sums = np.full((cw.GROUPS, count, cw.CELLS, 1 + strains.shape[1]), -np.inf)
        state = {"strains": strains, "kernels": kernels, "ln_sums": ln_sums, "blocks": np.zeros(count, int)}
    strains = state["strains"]

    @np.errstate(all="ignore")
    def at_draw(places: dict[int, np.ndarray], number: int) -> dict[str, Any]:
        rng = np.random.default_rng([seed, 11, number])
        draw, compiles = cw.NoiseDraw(pulsars, draws[order[number % len(order)]]), not on_cpu(pool.device)
        ratios_of = _compiled(draw, pool.device) if compiles else partial(cw.ln_ratios, draw.products)
        scatter, bands = draw.scatter(cw.DIRECTIONS, rng), []
        for band, own in places.items():
            chosen = cw.Focus(state["kernels"][band, :, 1:]).binaries(own[number % cw.GROUPS], rng)
            bands.append(
                cw.scan_band(pulsars, space, band, strains[band], chosen, scatter, rng, ratios_of, compiles)
            )
        found = dict(zip(cw.BandScan._fields, map(np.array, zip(*bands, strict=True)), strict=True))
        if number < _STATISTIC_DRAWS:
            statistics = cw.f_statistics(pulsars, draw.products, space, draw.simulated(_SIMULATIONS, rng))
            found |= zip(("fe", "fp", "simulated"), statistics, strict=True)
        elif number >= cw.GROUPS:
            none = np.zeros((*draw.products.filtered.shape, 0))
            found["fe_at_peaks"] = cw.f_statistics(pulsars, draw.products, space, none, _peaks(state))[0]
        return found

    while True:
        done, bands = len(state.get("likeliest", ())), np.arange(count)
        if done >= _FEWEST_BLOCKS * cw.GROUPS:
            averages = cw.ScanAverages(state["ln_sums"], strains, space, done)
            window = abs(space.centres - space.centres[averages.band_ln_b.argmax()]) * space.span <= _WINDOW
            bands = np.flatnonzero(_too_rough(averages, state["blocks"]))
            if done >= _MOST_BLOCKS * cw.GROUPS:
                bands = bands[averages.limits[1][bands] > DOUBTFUL_LIMIT]
            if done >= _MOST_IN_DOUBT * cw.GROUPS or not len(bands):
                statistics = *_mean_fe(state), state["fp"].mean(axis=0), state["simulated"].ravel()
                return Scan(averages, state["likeliest"], window, strains[window, 0].min() / 2, *statistics)
        pool.check()
        pool.say(f"the scan has {done} draws of the noise, and {len(bands)} of {count} bands need more")
        rng = np.random.default_rng([seed, 12, done])
        places = {band: cw.Focus(state["kernels"][band, :, 1:]).places(cw.GROUPS, rng) for band in bands}
        _add(state, bands, pool.map(partial(at_draw, places), range(done, done + cw.GROUPS), np.inf))
        kept.save("scan", state)
        pool.count(cw.GROUPS)


def _peaks(state: dict[str, np.ndarray]) -> np.ndarray:
    return np.argsort(-state["fe"].mean(axis=0).max(axis=1))[:_PEAKS]


def _mean_fe(state: dict[str, np.ndarray]) -> tuple[np.ndarray, tuple[float, float]]:
    """Return `Scan.fe` and `Scan.largest_fe`.

    The simulations give the largest 2Fe at one noise draw, so the data's is found at each draw too, and then
    averaged. The first few draws tell by how much it exceeds the largest at the peaks.
    """
    everywhere, peaks = state["fe"], _peaks(state)
    at_peaks = np.concatenate([everywhere[:, peaks], state.get("fe_at_peaks", everywhere[:0, peaks])])
    mean, largest = everywhere.mean(axis=0), at_peaks.max(axis=(1, 2))
    mean[peaks], excess = at_peaks.mean(axis=0), everywhere.max(axis=(1, 2)) - largest[: len(everywhere)]
    return mean, (largest.mean() + excess.mean(), np.hypot(stats.sem(largest), stats.sem(excess)))


def _add(state: dict[str, np.ndarray], bands: np.ndarray, block: list[dict[str, np.ndarray]]) -> None:
    """Add a block of draws, which has results for these bands."""
    new = {name: np.array([each[name] for each in block if name in each]) for name in block[0]}
    state["blocks"][bands] += 1
    ln_weights = np.log(state["blocks"][bands].clip(max=_FULL_WEIGHT))[:, None, None]
    state["ln_sums"][:, bands] = np.logaddexp(state["ln_sums"][:, bands], new.pop("ln_sums") + ln_weights)
    state["kernels"][bands] = cw.heaviest_rows(
        np.hstack([state["kernels"][bands], *new.pop("kernels")]), cw.KERNELS
    )
    likeliest = np.full((len(block), len(state["blocks"]), new["likeliest"].shape[-1]), -np.inf)
    likeliest[:, bands] = new["likeliest"]
    for name, values in (new | {"likeliest": likeliest}).items():
        state[name] = np.concatenate([state.get(name, values[:0]), values])


def _too_rough(averages: cw.ScanAverages, blocks: np.ndarray) -> np.ndarray:
    """Which bands need more draws. A loud candidate's are left to its own chains."""
    (ln_b, error), (limits, errors) = averages.ln_b(), averages.limits
    rough = np.isfinite(limits) & (errors > _LIMIT_ERROR * np.sqrt(blocks / _FEWEST_BLOCKS))
    if ln_b > 4 and error > 2 * LN_B_ERROR:
        return np.asarray(rough & (averages.band_ln_b < averages.band_ln_b.max() - _LEFT_TO_CHAINS))
    parts = averages.ln_b_errors()
    return np.asarray(rough | ((error > LN_B_ERROR) & (parts >= parts.max() / 4)))
