"""The free spectrum of the common process, beside the power law."""

import numpy as np

from enterprise_franken.detection import unit_power_law
from enterprise_franken.search._entries import COMMON, QUANTILES, columns_of, run_of
from enterprise_franken.search._state import Search, SearchStep


def plan(search: Search) -> list[SearchStep]:
    """Sample the combination's free spectrum."""
    whole, combined = search.whole, search.result["combined"]
    combined["free_spectrum"] = None

    def run() -> None:
        spectrum, curn = whole.posterior("spectrum"), columns_of(whole.posterior("curn"))
        frequencies = combined["per_frequency"]["frequency_hz"]
        rho = np.array(
            [values for name, values in columns_of(spectrum).items() if name.startswith("gw_log10_rho")]
        )
        log10_A, gamma = (
            np.atleast_1d(curn[name] if name in curn else whole.settings.model[fixed])
            for name, fixed in COMMON.items()
        )
        power_law = log10_A[:, None] + 0.5 * np.log10(unit_power_law(frequencies, gamma))
        edges = np.histogram_bin_edges(rho, 60)
        combined["free_spectrum"] = run_of(spectrum) | {
            "frequency_hz": frequencies,
            "log10_rho": np.quantile(rho, QUANTILES, axis=1).T,
            "power_law": np.quantile(power_law, QUANTILES, axis=0).T,
            "edges": edges,
            "counts": [np.histogram(row, edges)[0] for row in rho],
        }

    return [SearchStep("Free spectrum", run, own_models=True)] if whole.settings.sampling else []
