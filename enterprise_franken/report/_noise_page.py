"""The page of one pulsar's noise, and the index of those pages."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import matplotlib.style
import numpy as np
from scipy import stats

from enterprise_franken._output import atomic_path
from enterprise_franken.detection import Reconstruction, reconstruct
from enterprise_franken.report import _noise_plots
from enterprise_franken.report._html import template
from enterprise_franken.report._style import STYLE, colours

_DRAWS_FOR_A_DELAY = 30
_BINS = 30


class NoiseRow(NamedTuple):
    """One pulsar in the index. `link` is the path of its page from there, such as "J1909-3744/index.html".

    `min_ess` and `max_rhat` are None for a pulsar with no free parameter.
    """

    name: str
    link: str
    converged: bool
    min_ess: float | None
    max_rhat: float | None


def _write(folder: Path, name: str, /, **values: Any) -> Path:
    page, path = template(name).render(values), Path(folder) / "index.html"
    with atomic_path(path, force=True) as partial:
        partial.write_text(page, encoding="utf-8")
    return path


def _most_central(table: np.ndarray) -> np.ndarray:
    """Return the draw whose ranks are nearest to the middle. The medians themselves may lie between modes."""
    return table[np.argmin(np.sum((stats.rankdata(table, axis=0) - (len(table) + 1) / 2) ** 2, axis=1))]


def _parameter(name: str, values: np.ndarray, posterior: Any) -> dict[str, Any]:
    counts, edges = np.histogram(values, _BINS)
    quantiles = np.quantile(values, (0.05, 0.5, 0.95))
    width = quantiles[2] - quantiles[0]
    return {
        "quantiles": quantiles,
        "digits": int(np.clip(1 - np.floor(np.log10(width)), 2, 12)) if width > 0 else 2,
        "ends": edges[[0, -1]],
        "outline": "".join(f"V{100 - 100 * count // counts.max()}h1" for count in counts),
        "ess": posterior.ess[name],
        "rhat": posterior.rhat[name],
    }


def _datasets(found: Reconstruction, span: tuple[float, float]) -> list[dict[str, Any]]:
    """Each dataset's figure, and a row for each of its backends."""
    datasets, epochs = [], found.epochs
    for label, colour in colours(dict.fromkeys(label for label, _ in found.systems)).items():
        systems = [i for i, (own, _) in enumerate(found.systems) if own == label]
        shades = dict(zip(systems, _noise_plots.backend_colours(len(systems)), strict=True))
        backends = []
        for system, shade in shades.items():
            own, whitened = epochs.system == system, found.whitened[found.system == system]
            weights = epochs.error[own] ** -2
            backends.append(
                {
                    "name": found.systems[system][1] or "unnamed",
                    "colour": shade,
                    "toas": whitened.size,
                    "mjd": (int(epochs.mjd[own].min()), int(epochs.mjd[own].max())),
                    "rms": [
                        1e6 * np.sqrt(np.average(each[own] ** 2, weights=weights))
                        for each in (epochs.residual, epochs.remainder)
                    ],
                    "whitened_rms": np.sqrt(np.mean(whitened**2)),
                    "largest": np.abs(whitened).max(),
                }
            )
        image = _noise_plots.residuals(epochs, shades, span)
        datasets.append({"label": label, "colour": colour, "backends": backends, "image": image})
    return datasets


def write_noise_page(
    folder: Path,
    psr: Any,
    pta: Any,
    posterior: Any,
    *,
    fixed: Callable[[dict[str, float]], Mapping[str, float]] | None = None,
) -> Path:
    """Write one pulsar's residuals, reconstructed signals and posteriors to `folder`/index.html.

    Args:
        folder: Where the page goes. One that is there is replaced in one step.
        psr: The pulsar.
        pta: A model of it alone.
        posterior: Has `param_names`, `samples` (chains, draws, parameters), `ess`, `rhat` and `converged`.
            It may have no parameters.
        fixed: From a draw to values for the parameters of `pta` that the posterior lacks, such as a
            common process's.

    Returns:
        The path of the page.
    """
    names, modelled = list(posterior.param_names), set(pta.param_names)
    table = np.reshape(posterior.samples, (-1, len(names))) if names else np.zeros((1, 0))
    further = fixed(dict(zip(names, _most_central(table), strict=True))) if fixed else {}
    held = {name: value for name, value in further.items() if name not in names}
    spread = table[np.unique(np.linspace(0, len(table) - 1, _DRAWS_FOR_A_DELAY).astype(int))]
    central, *draws = (held | dict(zip(names, row, strict=True)) for row in (_most_central(table), *spread))
    found = reconstruct(psr, pta, central, draws)

    first, last = found.epochs.mjd.min(), found.epochs.mjd.max()
    span = first - 0.02 * (last - first) - 1, last + 0.02 * (last - first) + 1
    with matplotlib.style.context(["default", STYLE]):
        datasets = _datasets(found, span)
        shades = [dataset["colour"] for dataset in datasets for _ in dataset["backends"]]
        signals = [
            (each, _noise_plots.signal(each, [d["colour"] for d in datasets], span)) for each in found.signals
        ]
        whitened = (
            _noise_plots.whitened_epochs(found.epochs, shades, span),
            _noise_plots.whitened_toas(found.whitened),
        )
    return _write(
        folder,
        "noise.html",
        name=psr.name,
        toas=found.whitened.size,
        years=(last - first) / 365.25,
        run={"converged": bool(posterior.converged), "shape": np.shape(posterior.samples)},
        datasets=datasets,
        signals=signals,
        whitened=whitened,
        parameters={
            name.removeprefix(f"{psr.name}_"): _parameter(name, values, posterior)
            for name, values in zip(names, table.T, strict=True)
        },
        held={name: value for name, value in held.items() if name in modelled},
    )


def write_noise_index(
    folder: Path, rows: Iterable[tuple[str, str, bool, float | None, float | None]]
) -> Path:
    """Write `folder`/index.html, with a link to each pulsar's page. Each row is as a `NoiseRow`."""
    pulsars = [NoiseRow(*row) for row in rows]
    return _write(folder, "noise_index.html", pulsars=[row._replace(link=quote(row.link)) for row in pulsars])
