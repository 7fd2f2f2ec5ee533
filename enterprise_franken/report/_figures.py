"""Which figures a result has, the numbers of each, and their files."""

import io
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure

from enterprise_franken.report import _pulsar_plots, _signal_plots
from enterprise_franken.report._style import ACCENT, STYLE
from enterprise_franken.report._summary import Result

DRAW: dict[str, Callable[[Result], Figure]] = {
    "hellings_downs": _signal_plots.curve,
    "amplitude": _signal_plots.amplitude,
    "spectrum": _signal_plots.spectrum,
    "null": _signal_plots.nulls,
    "snr": _signal_plots.histograms,
    "chain": _signal_plots.histograms,
    "frequency": _signal_plots.frequency,
    "shares": _pulsar_plots.shares,
    "dropout": _pulsar_plots.dropout,
    "sky": _pulsar_plots.sky,
    "slices": _signal_plots.slices,
    "coverage": _pulsar_plots.coverage,
}


@dataclass(frozen=True)
class Drawing:
    """One figure's `numbers` as JSON, and its `images` by format."""

    numbers: str
    images: dict[str, bytes]


def _at_best_fit(result: Result) -> Iterator[tuple[str, Result]]:
    combined = result["combined"]
    sound = {"converged": combined["fit"]["converged"]}
    if not combined["curve"]:
        fit = {name: combined["hd"][name] for name in ("amplitude2", "amplitude2_error")}
        yield (
            "hellings_downs",
            combined["binned"] | fit | sound | {"gamma": combined["gamma"], "best_fit": True},
        )
    if not combined["marginalized"]:
        observed = {"mean": combined["hd"]["snr"], "std": 0}
        yield "null", combined["null"] | sound | {"observed": observed, "best_fit": True}
    yield "frequency", combined["per_frequency"] | sound | {"best_fit": True}


def _histograms(histograms: Result, combined: Result) -> Result:
    """Give each histogram the best fit's value, once there is one."""
    best = {"snr": combined["hd"]["snr"], **combined["fit"]["params"]} if combined["fit"] else {}
    return {"histograms": {name: each | {"best_fit": best.get(name)} for name, each in histograms.items()}}


def _given_chain(chain: Result, combined: Result) -> Result:
    return {**_histograms(chain["common"] | {"snr": chain["snr"]}, combined), "converged": chain["converged"]}


def _marginalized(result: Result, labels: list[str]) -> Iterator[tuple[str, Result]]:
    combined = result["combined"]
    over, sound = combined["marginalized"], {"converged": combined["posterior"]["converged"]}
    alone = {each["label"]: each["alone"]["posterior"] for each in result["releases"] if each["alone"]}
    if combined["posterior"]["common"]:
        yield (
            "amplitude",
            {
                "labels": labels,
                "combined": combined["posterior"]["common"],
                "releases": {label: each["common"] for label, each in alone.items()},
                "converged": all(each["converged"] for each in [sound, *alone.values()]),
            },
        )
    yield "snr", {**_histograms({"snr": over["histogram"]}, combined), **sound}
    yield "shares", over["pulsars"] | sound
    if nulls := combined["nulls"]:
        shuffled = {name: nulls[name]["snr"] for name in ("phase_shifts", "sky_scrambles")}
        observed = {"mean": over["snr_mean"], "std": over["snr_std"]}
        yield "null", nulls["analytic"] | shuffled | sound | {"observed": observed}
    for name, key in (("hellings_downs", "curve"), ("dropout", "dropout")):
        if combined[key]:
            yield name, combined[key] | sound
    if free := combined["free_spectrum"]:
        yield "spectrum", free | {"converged": free["converged"] and sound["converged"]}


def _slices(result: Result) -> Result:
    return {"slices": result["slices"], "converged": all(each["converged"] for each in result["slices"])}


def figure_numbers(result: Result) -> dict[str, Result]:
    """Return the numbers of each figure that `result` has the entries for."""
    labels, pulsars = [release["label"] for release in result["releases"]], result["pulsars"]
    places = [each | {"datasets": [dataset["label"] for dataset in each["datasets"]]} for each in pulsars]
    observed = {each["name"]: {d["label"]: d["observed_mjd"] for d in each["datasets"]} for each in pulsars}
    kept = ("name", "ra_deg", "dec_deg", "datasets")
    return {
        **dict(_at_best_fit(result) if result["combined"]["fit"] else ()),
        **({"slices": _slices(result)} if result["slices"] else {}),
        **({"chain": _given_chain(result["chain"], result["combined"])} if result["chain"] else {}),
        **dict(_marginalized(result, labels) if result["combined"]["marginalized"] else ()),
        "sky": {"labels": labels, "pulsars": [{key: each[key] for key in kept} for each in places]},
        "coverage": {"labels": labels, "observed_mjd": observed},
    }


def label_if_provisional(figure: Figure, numbers: Result) -> None:
    """A figure travels without its page, so it says itself what it is not."""
    if not numbers.get("converged", True):
        figure.suptitle("NOT CONVERGED", color=ACCENT, weight="bold", size=10)
    elif numbers.get("best_fit"):
        figure.suptitle("At the best fit, not marginalised over the noise", size=9)


# The report is written again after each step, with most of its figures unchanged.
@lru_cache(maxsize=2 * len(DRAW))
def _drawn(name: str, text: str) -> Drawing:
    numbers, images = json.loads(text), {}
    with matplotlib.style.context(["default", STYLE]):
        figure = DRAW[name](numbers)
        label_if_provisional(figure, numbers)
        formats: dict[str, Any] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
        for kind, metadata in (formats | ({"png": None} if name == "hellings_downs" else {})).items():
            image = io.BytesIO()
            figure.savefig(image, format=kind, metadata=metadata, dpi=220)
            figure.set_layout_engine("none")
            images[kind] = image.getvalue()
    return Drawing(text, images)


def drawings(result: Result) -> dict[str, Drawing]:
    """Draw every figure of a result."""
    header = {"format": "enterprise_franken.figure", "version": 1}
    return {
        name: _drawn(name, json.dumps(header | dict(numbers), allow_nan=False) + "\n")
        for name, numbers in figure_numbers(result).items()
    }
