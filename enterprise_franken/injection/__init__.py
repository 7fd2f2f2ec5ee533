"""Simulated signals on real pulsars' TOAs. Start at `inject` and `resimulate`."""

from enterprise_franken.injection._inject import inject, resimulate

__all__ = ["inject", "resimulate"]
