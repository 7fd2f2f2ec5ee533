"""The demo's analysis: three small simulated PTAs, searched alone and combined."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from enterprise_franken._progress import progress
from enterprise_franken.detection import optimal_statistic
from enterprise_franken.inference import RunSettings, fit_map, sample
from enterprise_franken.models import curn
from enterprise_franken.pulsar import combine, save_pulsars
from enterprise_franken.study._simulate import simulate

COMBINED = "combined"
LOG10_A = -15.0
OPTIONS: dict[str, Any] = {"n_gwbfreqs": 10, "n_rnfreqs": 10, "gamma_common": 13 / 3}


@dataclass(frozen=True)
class Demo:
    """What the demo found.

    Attributes:
        statistics: The optimal statistic of each PTA, and last that of the combination.
        log10_A: The combination's posterior draws of the background's amplitude, shape (draws,).
        injected: The amplitude that was simulated.
    """

    statistics: dict[str, Any]
    log10_A: np.ndarray
    injected: float


def run_demo(folder: Path, *, n_pulsars: int, steps: int, seed: int) -> Demo:
    """Write the combined pulsars to `folder`/psrs and their chain to `folder`/chains, and search them."""
    settings = RunSettings(steps, seed=seed)
    releases = simulate(
        n_pulsars=n_pulsars,
        years=15,
        cadence=18,
        toa_error=150,
        gw_log10_A=LOG10_A,
        red_log10_A=(-17, -15),
        seed=seed,
    ).releases
    arrays = releases | {COMBINED: combine(releases)}
    statistics = {}
    for label, psrs in progress(arrays.items(), what="Fitting", unit="array"):
        pta = curn(psrs, **OPTIONS)
        statistics[label] = optimal_statistic(pta, fit_map(pta, red_noise_penalty=2).params)
    save_pulsars(psrs, folder / "psrs")
    if sample(pta, psrs, folder / "chains", settings, model="curn", options=OPTIONS).interrupted:
        raise KeyboardInterrupt
    draws = np.loadtxt(folder / "chains" / "chain_1.txt", usecols=pta.param_names.index("gw_log10_A"))
    return Demo(statistics, draws[len(draws) // 4 :], LOG10_A)
