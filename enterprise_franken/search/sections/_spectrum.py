"""The free spectrum of the common process, beside the model's spectrum."""

import numpy as np

from enterprise_franken.search._entries import QUANTILES, columns_of, run_of
from enterprise_franken.search._state import Search, SearchStep


def plan(search: Search) -> list[SearchStep]:
    """Sample the combination's free spectrum."""
    whole, combined = search.whole, search.result["combined"]
    combined["free_spectrum"] = None

    def run() -> None:
        spectrum = whole.posterior("spectrum")
        assert whole.spectrum is not None
        frequencies = combined["per_frequency"]["frequency_hz"]
        rho = np.array(
            [values for name, values in columns_of(spectrum).items() if name.startswith("gw_log10_rho")]
        )
        edges = np.histogram_bin_edges(rho, 60)
        combined["free_spectrum"] = run_of(spectrum) | {
            "frequency_hz": frequencies,
            "log10_rho": np.quantile(rho, QUANTILES, axis=1).T,
            "power_law": np.quantile(whole.spectrum, QUANTILES, axis=0).T,
            "edges": edges,
            "counts": [np.histogram(row, edges)[0] for row in rho],
        }

    return [SearchStep("Free spectrum", run, own_models=True)] if whole.settings.sampling else []
