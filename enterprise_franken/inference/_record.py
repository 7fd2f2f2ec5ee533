"""What identifies a posterior's model and data, so that its draws are never used with another."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from typing import Any

import numpy as np

from enterprise_franken._version import __version__
from enterprise_franken.backend.describe import UnsupportedModel, describe
from enterprise_franken.backend.plan import listed
from enterprise_franken.inference._density import Density

_SOFTWARE = ("enterprise_franken", "enterprise-pulsar", "enterprise_extensions", "jax")
_FREE_SPECTRUM = "enterprise.signals.gp_priors.free_spectrum"


@dataclass(frozen=True)
class Record:
    """The contents of posterior.json; docs/formats.md describes each field."""

    param_names: list[str]
    common: list[str]
    priors: list[str]
    pulsars: list[str]
    chains: int
    seed: int
    ess: float
    # At these points the model had these (ln likelihood, ln prior). None stands for -inf.
    check_points: list[list[float]]
    check_values: list[list[float | None]]
    model: str = ""
    options: dict[str, str] = field(default_factory=dict)
    software: dict[str, str] = field(default_factory=dict)
    frequencies: dict[str, list[float]] = field(default_factory=dict)

    def checked_at(self, density: Density, draws: np.ndarray) -> "Record":
        """Return a copy with ln L and ln prior at two test points and at `draws`, to detect changes."""
        points = np.vstack([density.context.probes[:2], draws])
        return replace(self, check_points=points.tolist(), check_values=[_values(density, x) for x in points])

    def difference(self, density: Density) -> str | None:
        """How a PTA's posterior differs from the one that was sampled, if it does."""
        if changed := sorted(set(self.pulsars) ^ set(density.pta.pulsars)):
            return f"the pulsars differ ({listed(changed, 3)})"
        if self.param_names != density.names:
            changed = sorted(set(self.param_names) ^ set(density.names))
            return f"the parameters differ ({listed(changed, 3) or 'in their order'})"
        for point, before in zip(self.check_points, self.check_values, strict=True):
            now = _values(density, np.array(point))
            if not agree(before[1:], now[1:]):
                changed = sorted(set(priors_of(density.pta.params, density.names)) - set(self.priors))
                return "the priors differ" + (f" ({listed(changed, 3)})" if changed else "")
            if not agree(before[:1], now[:1]):
                return "the likelihood differs, so the data, the noise values or the model's options do"
        return None


def plain(values: Any) -> list[float | None]:
    """Return floats for JSON, with None in place of any value that is not finite."""
    return [float(value) if np.isfinite(value) else None for value in values]


def _values(density: Density, x: np.ndarray) -> list[float | None]:
    return plain([density.lnlikelihood(x), density.lnprior(x)])


def agree(before: Any, now: Any) -> bool:
    """Whether two lists of log-densities are equal, but for rounding."""
    one, other = (np.array(each, dtype=float) for each in (before, now))
    return bool(np.allclose(one, other, rtol=1e-10, atol=1e-3, equal_nan=True))


def priors_of(params: Sequence[Any], names: Sequence[str]) -> list[str]:
    """Return the priors of the named parameters, as enterprise prints them."""
    wanted = set(names)
    return list(
        {p.name: " ".join(repr(p).split()) for p in params if wanted & {p.name, f"{p.name}_0"}}.values()
    )


def software() -> dict[str, str]:
    return {name: version(name) for name in _SOFTWARE} | {"enterprise_franken": __version__}


def record_of(density: Density, chains: int, seed: int, ess: float) -> Record:
    """Return the record of a new run, without check points; `Record.checked_at` adds those."""
    names, pta, layout = density.names, density.pta, density.context.layout
    owners = np.zeros(len(names))
    for pulsar in pta.pulsarmodels:
        owners[layout.indices([param.name for param in pulsar.params])] += 1
    common = [name for name, count in zip(names, owners, strict=True) if count > 1]
    return Record(
        names,
        common,
        priors_of(pta.params, names),
        pta.pulsars,
        chains,
        seed,
        ess,
        [],
        [],
        software=software(),
        frequencies=_frequencies(pta),
    )


def _frequencies(pta: Any) -> dict[str, list[float]]:
    """Return the frequencies in Hz of each free spectrum that all pulsars share, by its parameter's name."""
    shared = set.intersection(*({p.name for p in model.params if p.size} for model in pta.pulsarmodels))
    found: dict[str, set[tuple[float, ...]]] = {name: set() for name in shared if "rho" in name}
    try:
        for model in pta.pulsarmodels if found else ():
            for process in describe(model).processes:
                name = process.spectrum.free.get("log10_rho", "")
                if name in found and process.spectrum.origin == _FREE_SPECTRUM and not process.basis_names:
                    labels = np.asarray(process.covered_basis({}, None)[1])
                    found[name].add(tuple(labels[::2].tolist()))
    except UnsupportedModel:
        return {}
    return {name: list(each.pop()) for name, each in sorted(found.items()) if len(each) == 1}
