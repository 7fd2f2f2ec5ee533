"""Our single-pulsar posteriors, beside the chains that the PPTA released with its DR3 noise analysis."""

import json
import re

import numpy as np

import enterprise_franken as ef
from enterprise_franken.readers import offline_within


def released_quantiles(data):
    """For each pulsar and parameter, the 5, 16, 50, 84 and 95% points."""
    return json.loads((data.parent / "published" / "ppta_dr3_single_pulsar_quantiles.json").read_text())


def sample(data, name, **options):
    folder = data / "ppta_dr3_full"
    noise = next((folder / "noiseFiles_maxlike").glob(f"{name}*.json"))
    with offline_within(data / "clock"):
        source = ef.Source((folder / f"{name}.par", folder / f"{name}.tim"), noise=noise)
        psr = ef.FrankenPulsar(source, ephem="DE440", timing_package="pint")
    return ef.sample_posterior(ef.models.single_pulsar(psr, white_vary=True), seed=0, **options)


def medians(posterior, name):
    """Under the PPTA's names, and in its EQUAD convention."""
    names = [each.removeprefix(f"{name}_") for each in posterior.param_names]
    draws = dict(zip(names, posterior.samples.T, strict=True))
    for key in [key for key in draws if key.endswith("_log10_t2equad")]:
        efac = draws[key.replace("log10_t2equad", "efac")]
        draws[key.replace("t2equad", "tnequad")] = draws.pop(key) + np.log10(efac)
    # A group that is one backend has that backend's ECORR.
    return {
        re.sub(r"^(basis_ecorr_)?(group_)?(?=.*_log10_ecorr$)", "basis_ecorr_", key): np.median(values)
        for key, values in draws.items()
    }


def outside(ours, theirs):
    """The parameters whose median is not in the released 16 to 84% range, with that median and range."""
    return {
        key: (round(float(ours[key]), 2), low, high)
        for key, (_, low, _, high, _) in theirs.items()
        if key in ours and not low <= ours[key] <= high
    }
