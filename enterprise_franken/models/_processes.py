"""What belongs to the pulsar and is shared by its datasets: red, DM and chromatic noise, and dips."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from enterprise.signals import deterministic_signals, gp_bases, gp_priors, gp_signals, parameter

from enterprise_franken._errors import FrankenError
from enterprise_franken.readers.noise._model import Dip, ReleaseNoise

_DAY = 86400.0
_USUAL_COUNT = 30
_NAMES = {"red": "red_noise", "dm": "dm_gp", "chrom": "chrom_gp"}
_LOG10_A_PRIORS = {"red": (-20, -11), "dm": (-20, -10), "chrom": (-20, -10)}
# PPTA DR3's noise files hold no counts. Its analysis code goes down to these periods.
_PPTA_PERIODS = {"red": 240 * _DAY, "dm": 60 * _DAY, "chrom": 240 * _DAY}
_DIP_MARGIN = 50.0  # days either side of a dip whose release gives no prior range


@dataclass(frozen=True)
class Part:
    """Some enterprise signals, and the releases' keys, as "dataset:key", that they leave out."""

    signals: list[Any]
    unused: list[str]


@dataclass(frozen=True)
class Spans:
    """In s: the span of the common process, and the whole span of each release that lists red noise."""

    array: float
    releases: Mapping[str, float]


def power_law(
    kind: str,
    psr: Any,
    releases: Mapping[str, ReleaseNoise],
    include: bool | str,
    spans: Spans,
    count: int | None = None,
) -> Part:
    """One shared process, which reaches the highest frequency that any release gives it.

    Args:
        kind: "red", "dm" or "chrom".
        psr: The pulsar.
        releases: Its datasets' noise models, by label. Empty for a stock pulsar.
        include: True, False or "release".
        spans: Of the array.
        count: A number of frequencies on the array's span that overrides the releases'.
    """
    name = _NAMES[kind]
    listed = {label: noise for label, noise in releases.items() if kind in noise.processes}
    if include is False:
        return Part([], [f"{label}:{name}_*" for label in listed])
    # NANOGrav lists red noise only where it is significant, yet searches with it in every pulsar.
    silent = {label: noise for label, noise in releases.items() if kind == "red" and not noise.processes}
    if include == "release" and not (listed or silent or (kind == "red" and not releases)):
        return Part([], [])
    span = spans.array
    if count is None:
        stated = {label: _stated_frequency(kind, noise) for label, noise in (listed | silent).items()}
        # Red noise of no stated size lies on the array's frequencies, as in NANOGrav's search.
        if kind != "red" or any(stated.values()):
            span = float(psr.toas.max() - psr.toas.min())
        tops = [
            top
            or _usual_frequency(
                spans.releases.get(label, spans.array) if kind == "red" else releases[label].span
            )
            for label, top in stated.items()
        ]
        count = max(math.ceil(max(tops) * span - 1e-6), 1) if tops else _USUAL_COUNT
    spectrum = gp_priors.powerlaw(
        log10_A=parameter.Uniform(*_LOG10_A_PRIORS[kind]), gamma=parameter.Uniform(0, 7)
    )
    if kind == "red":
        return Part([gp_signals.FourierBasisGP(spectrum, components=count, Tspan=span, name=name)], [])
    if not (psr.freqs > 0).all():
        raise FrankenError(
            f"{psr.name} has TOAs with no radio frequency, so it cannot have {name}. "
            f"Pass {'dm' if kind == 'dm' else 'chromatic'}_noise=False."
        )
    if kind == "dm":
        basis = gp_bases.createfourierdesignmatrix_dm(nmodes=count, Tspan=span)
    else:
        index = _chromatic_index(psr, listed)
        basis = gp_bases.createfourierdesignmatrix_chromatic(nmodes=count, Tspan=span, idx=index)
    return Part([gp_signals.BasisGP(spectrum, basis, name=name)], [])


def _stated_frequency(kind: str, noise: ReleaseNoise) -> float:
    """The release's highest frequency in Hz, or 0 if it is not known."""
    if kind not in noise.processes or noise.span <= 0:
        return 0.0
    count: float | None = noise.processes[kind].components
    if count is None and {"all_uwl", "all_dr2"} & set(noise.band_ecorr):
        count = noise.span // _PPTA_PERIODS[kind]
    return (count or 0) / noise.span


def _usual_frequency(span: float) -> float:
    """A dataset of a few weeks must not ask for thousands of frequencies, so a year is the least span."""
    return _USUAL_COUNT / max(span, 365.25 * _DAY)


def _chromatic_index(psr: Any, releases: Mapping[str, ReleaseNoise]) -> float:
    indices = {noise.processes["chrom"].index: label for label, noise in releases.items()}
    if len(indices) > 1:
        listed = ", ".join(f"{index:g} in {label!r}" for index, label in indices.items())
        raise FrankenError(
            f"{psr.name}: the releases disagree on the chromatic index ({listed}). "
            "Remove one from its noise file, or pass chromatic_noise=False."
        )
    return next(iter(indices), 4.0)


def exponential_dips(psr: Any, releases: Mapping[str, ReleaseNoise], mode: bool | str) -> Part:
    """The releases' dips, each once. Where two releases have one event, the first one's values hold."""
    part = Part([], [])
    windows: list[tuple[float, float]] = []
    for label, noise in releases.items():
        earlier = list(windows)
        for dip in noise.dips:
            window = dip.window or (None if dip.t0 is None else (dip.t0 - _DIP_MARGIN, dip.t0 + _DIP_MARGIN))
            if window is None:
                part.unused.append(f"{label}:dip with no t0")
            elif not mode or any(first <= window[1] and window[0] <= last for first, last in earlier):
                part.unused.append(f"{label}:dip at MJD {dip.t0 or window[0]:.0f}")
            else:
                windows.append(window)
                part.signals.append(_dip_signal(f"dip_{len(windows)}", dip, window, vary=mode == "vary"))
    return part


def _dip_signal(name: str, dip: Dip, window: tuple[float, float], *, vary: bool) -> Any:
    from enterprise_extensions.chromatic import chrom_exp_decay

    shape = {
        "log10_Amp": (dip.log10_Amp, (-10, -2)),
        "log10_tau": (dip.log10_tau, (0, 4)),
        "t0": (dip.t0, window),
    }
    params = {
        key: parameter.Uniform(*prior) if vary or value is None else parameter.Constant(value)
        for key, (value, prior) in shape.items()
    }
    waveform = chrom_exp_decay(sign_param=-1.0, idx=dip.index, **params)
    return deterministic_signals.Deterministic(waveform, name=name)
