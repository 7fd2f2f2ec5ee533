"""The exhaustive part of a search for binaries: one draw of the noise after another, until it is precise."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from enterprise_franken.backend.runtime import check_against_cpu, on_cpu
from enterprise_franken.detection import cw
from enterprise_franken.inference import WorkerPool
from enterprise_franken.search.binaries._checkpoints import Checkpoints

#: The error that ln B should have.
LN_B_ERROR = 0.15
# In blocks of `GROUPS` draws.
_FEWEST_BLOCKS, _MOST_BLOCKS = 4, 12
# In dex. Nine bands in ten must have a limit this precise.
_LIMIT_ERROR = 0.02
# The F statistics are the mean over so many draws, each of which gives so many simulations.
_STATISTIC_DRAWS, _SIMULATIONS = 8, 250
# The candidate is sampled within this many times 1 / T of the best band.
_WINDOW = 2.0

_on_device = jax.jit(cw.ln_ratios)


@dataclass(frozen=True)
class Scan:
    """`likeliest` is (draws, bands, 9), as `cw.scan` gives it. `window` marks the bands of the candidate."""

    averages: cw.ScanAverages
    likeliest: np.ndarray
    window: np.ndarray
    invisible: float  # a strain that is far too small to see in those bands
    fe: np.ndarray
    fp: np.ndarray
    simulated: np.ndarray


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
    state = kept.load("scan") or {
        "strains": cw.strains_of(pulsars, cw.NoiseDraw(pulsars, draws[order[0]]).products, space)
    }
    strains = state["strains"]

    @np.errstate(all="ignore")
    def at_draw(places: np.ndarray, number: int) -> dict[str, np.ndarray]:
        rng, draw = (
            np.random.default_rng([seed, 11, number]),
            cw.NoiseDraw(pulsars, draws[order[number % len(order)]]),
        )
        compiled = None if on_cpu(pool.device) else _compiled(draw, pool.device)
        tables, likeliest = cw.scan(pulsars, draw, space, strains, places[number % cw.GROUPS], rng, compiled)
        found = {"tables": tables, "likeliest": likeliest}
        if number < _STATISTIC_DRAWS:
            statistics = cw.f_statistics(pulsars, draw.products, space, draw.simulated(_SIMULATIONS, rng))
            found |= zip(("fe", "fp", "simulated"), statistics, strict=True)
        return found

    while True:
        done = len(state.get("tables", ()))
        if done >= _FEWEST_BLOCKS * cw.GROUPS:
            averages = cw.ScanAverages(state["tables"], strains, space)
            window = abs(space.centres - space.centres[averages.band_ln_b.argmax()]) * space.span <= _WINDOW
            if done >= _MOST_BLOCKS * cw.GROUPS or _is_precise(averages, window):
                fe, fp = state["fe"].mean(axis=0), state["fp"].mean(axis=0)
                invisible = strains[window, 0].min() / 2
                return Scan(
                    averages, state["likeliest"], window, invisible, fe, fp, state["simulated"].ravel()
                )
        pool.check()
        pool.say(
            f"the scan has {done} draws of the noise, "
            f"and needs {_FEWEST_BLOCKS * cw.GROUPS} to {_MOST_BLOCKS * cw.GROUPS}"
        )
        # Within a block, each band's frequencies and chirp masses are spread evenly.
        rng = np.random.default_rng([seed, 12, done])
        places = (
            rng.random((cw.GROUPS, len(strains), 2)).argsort(axis=0) + rng.random((len(strains), 2))
        ) / cw.GROUPS
        block = pool.map(partial(at_draw, places), range(done, done + cw.GROUPS), np.inf)
        for name in block[0]:
            new = np.array([each[name] for each in block if name in each])
            state[name] = np.concatenate([state.get(name, new[:0]), new])
        kept.save("scan", state)
        pool.count(cw.GROUPS)


def _is_precise(averages: cw.ScanAverages, window: np.ndarray) -> bool:
    """A loud candidate's part of the Bayes factor is left to its own chains."""
    (ln_b, error), (limits, errors) = averages.ln_b(), averages.limits
    is_loud = ln_b > 4 and error > 2 * LN_B_ERROR
    errors = errors[np.isfinite(limits) & ~(window & is_loud)]
    rough = int(np.count_nonzero(errors > _LIMIT_ERROR))
    return (is_loud or error <= LN_B_ERROR) and rough <= 0.1 * len(errors)
