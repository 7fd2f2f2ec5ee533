"""Recover the backgrounds that the IPTA put in the open sets 1b and 2b of its second mock data challenge.

    python benchmarks/mock_data.py mdc2_open/ clock/

The first folder has the sets and their injected values, from github.com/ipta/mdc2. The white noise is held
at those values, and each pulsar of set 2b has free red noise.
"""

import argparse
import json
import logging
import warnings
from pathlib import Path

import enterprise_franken as ef

SETS = {"dataset_1b": ("dataset1", False), "dataset_2b": ("dataset2", True)}


def white_noise(folder):
    """The simulations were made with libstempo, whose EQUAD is added after the EFAC."""
    injected = json.loads((folder / "group1_psr_noise.json").read_text())
    kinds = {"efac": "efac", "equad": "log10_tnequad"}
    return {f"{name}_{kind}": values[key] for name, values in injected.items() for key, kind in kinds.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("clock", type=Path)
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    ef.work_offline(args.clock)
    injected = json.loads((args.data / "group1_gw_parameters.json").read_text())
    for name, (key, red_noise) in SETS.items():
        psrs = ef.combine(
            {"mdc2": ef.Source(args.data / name, noise=white_noise(args.data))}, on_error="skip"
        )
        pta = ef.models.hd(psrs, n_gwbfreqs=14, gamma_common=13 / 3, red_noise=red_noise, dm_noise=False)
        found, truth = ef.sample_posterior(pta, seed=1), injected[key]["log_10_A_gwb"]
        low, middle, high = found.quantiles("gw_log10_A")
        print(
            f"{name}: {len(psrs)} pulsars, {len(pta.param_names)} parameters, converged: {found.converged}. "
            f"log10 A {middle:.2f} [{low:.2f}, {high:.2f}], injected {truth:.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
