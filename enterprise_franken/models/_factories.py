"""The models that give each pulsar the noise model of its releases."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from enterprise_franken._errors import FrankenError
from enterprise_franken.models._assemble import as_pulsars, assemble
from enterprise_franken.models._common import CommonProcess
from enterprise_franken.models._options import NoiseModel, NoiseOptions


def single_pulsar(
    psr: Any,
    *,
    n_rnfreqs: int | None = None,
    Tspan: float | None = None,
    noisedict: Mapping[str, float] | None = None,
    white_vary: bool | str = False,
    red_noise: bool | str = "release",
    dm_noise: bool | str = "release",
    chromatic_noise: bool | str = "release",
    dips: bool | str = "release",
    tm_marg: bool = True,
    solar_wind: bool | str = "release",
    system_noise: str = "release",
    noise_model: NoiseModel = "published",
) -> Any:
    """One pulsar's noise model, as its releases have it in their single-pulsar analyses.

    The keywords are those of `curn`. `Tspan` defaults to the pulsar's span.

    Args:
        psr: A FrankenPulsar or an enterprise pulsar, or a list of one.

    Returns:
        An accelerated enterprise `PTA`, with `unused_noise_keys` as in `curn`.
    """
    options = _options(locals(), search=False)
    psrs = as_pulsars(psr)
    if len(psrs) > 1:
        raise FrankenError(f"single_pulsar takes one pulsar, not {len(psrs)}. For an array, use curn or hd.")
    return _accelerated(psrs, options)


def curn(
    psrs: Sequence[Any],
    *,
    n_gwbfreqs: int = 30,
    psd: str = "powerlaw",
    gamma_common: float | None = None,
    log10_A_common: float | None = None,
    n_rnfreqs: int | None = None,
    Tspan: float | None = None,
    noisedict: Mapping[str, float] | None = None,
    white_vary: bool | str = False,
    red_noise: bool | str = "release",
    dm_noise: bool | str = "release",
    chromatic_noise: bool | str = "release",
    dips: bool | str = "release",
    tm_marg: bool = True,
    solar_wind: bool | str = "release",
    system_noise: str = "release",
    noise_model: NoiseModel = "published",
) -> Any:
    """Each release's noise model, and a common uncorrelated process named `gw`.

    The terms are those of each release's search for a common process. White noise, ECORR, and band,
    group and high-frequency noise belong to a dataset. Red, DM and chromatic noise, the solar wind and
    events belong to the pulsar, and cover all its datasets. DM and chromatic amplitudes are those of the
    delay at 1400 MHz, as in enterprise_extensions.

    Args:
        psrs: FrankenPulsars or enterprise pulsars.
        n_gwbfreqs: The number of frequencies k / `Tspan` of the common process.
        psd: "powerlaw", or "spectrum" for a free spectrum, `gw_log10_rho`, in log10 of s.
        gamma_common: A fixed spectral index for the common process, such as 13/3. Free by default.
        log10_A_common: A fixed amplitude for the common process. Free by default.
        n_rnfreqs: The number of red-noise frequencies k / `Tspan`, for every pulsar. By default each
            pulsar has enough to reach the highest frequency of its releases.
        Tspan: In s. The span of the array by default.
        noisedict: White-noise values that replace the stored ones, in any form of dictionary that
            `Source` takes. Other parameters are ignored, so the result of a fit can be passed whole.
        white_vary: True frees all white noise and "efac" the EFACs only. A backend that has no stored
            values is always free.
        red_noise: "release" includes it unless all the pulsar's releases model other processes and
            leave this one out. True includes it in every pulsar, and False in none.
        dm_noise: "release" includes it where any release has it. Or True, or False.
        chromatic_noise: As `dm_noise`.
        dips: "release" frees the exponential dips of a known release, and fixes any other at the values
            of its noise file. "vary" frees them all, "fixed" fixes all that have values, and False leaves
            them out.
        tm_marg: Use enterprise's `MarginalizingTimingModel` rather than `TimingModel`. The likelihood
            is the same, but enterprise_extensions' `OptimalStatistic` needs False.
        solar_wind: "release" includes the mean wind and its variations as the releases do. True frees
            both in every pulsar, and False leaves each timing model with its own wind.
        system_noise: "fixed" holds band, group and high-frequency noise at the values of the noise files,
            as the white noise is held. It is a shortcut that makes PPTA data several times faster.
        noise_model: "published" gives each release that is recognised the model that its PTA published.
            "basic" is the model of version 0.1: white, red, DM and chromatic noise, and fixed dips. The
            path of a description file, or a list of them, adds releases to "published" or changes terms.

    Returns:
        An accelerated enterprise `PTA`. Its `unused_noise_keys` maps a pulsar's name to the stored
        keys, as "dataset:key", that the model does not use. `skipped_noise_keys` likewise has the keys
        that are no part of the published model, each with the reason.
    """
    options = _options(locals(), search=True)
    psrs = as_pulsars(psrs)
    common = CommonProcess(n_gwbfreqs, psd, gamma_common, log10_A_common)
    return _accelerated(psrs, options, common.uncorrelated(options.span(psrs)))


def hd(
    psrs: Sequence[Any],
    *,
    n_gwbfreqs: int = 30,
    psd: str = "powerlaw",
    gamma_common: float | None = None,
    log10_A_common: float | None = None,
    n_rnfreqs: int | None = None,
    Tspan: float | None = None,
    noisedict: Mapping[str, float] | None = None,
    white_vary: bool | str = False,
    red_noise: bool | str = "release",
    dm_noise: bool | str = "release",
    chromatic_noise: bool | str = "release",
    dips: bool | str = "release",
    tm_marg: bool = True,
    solar_wind: bool | str = "release",
    system_noise: str = "release",
    noise_model: NoiseModel = "published",
) -> Any:
    """The model of `curn`, with Hellings-Downs correlations in the common process.

    The keywords and the parameter names are those of `curn`.

    Args:
        psrs: Two or more FrankenPulsars or enterprise pulsars.

    Returns:
        An accelerated enterprise `PTA`, with `unused_noise_keys` as in `curn`.
    """
    options = _options(locals(), search=True)
    psrs = as_pulsars(psrs)
    if len(psrs) < 2:
        raise FrankenError("hd needs two pulsars or more. For one, use curn or single_pulsar.")
    common = CommonProcess(n_gwbfreqs, psd, gamma_common, log10_A_common)
    return _accelerated(psrs, options, common.hellings_downs(options.span(psrs), psrs))


def noise_model(psrs: Sequence[Any], **keywords: Any) -> Any:
    """The basic model of `single_pulsar` for many pulsars in one PTA. For the package's own use."""
    return _accelerated(as_pulsars(psrs), NoiseOptions(noise_model="basic", **keywords))


def only(pta: Any, names: Collection[str]) -> Any:
    """The model of some of a PTA's pulsars, with the frequencies of them all. For the package's own use."""
    from enterprise.signals.signal_base import PTA

    from enterprise_franken.backend import accelerate

    if set(names) >= set(pta.pulsars):
        return pta
    fewer = accelerate(PTA([model for model in pta.pulsarmodels if model.psrname in names]))
    for keys in ("unused_noise_keys", "skipped_noise_keys"):
        setattr(fewer, keys, {name: each for name, each in getattr(pta, keys, {}).items() if name in names})
    return fewer


def _options(arguments: Mapping[str, Any], *, search: bool) -> NoiseOptions:
    shared = {name: value for name, value in arguments.items() if name in NoiseOptions.__dataclass_fields__}
    return NoiseOptions(**shared, search=search)


def _accelerated(psrs: Sequence[Any], options: NoiseOptions, *common: Any) -> Any:
    from enterprise_franken.backend import accelerate

    assembly = assemble(psrs, options, common)
    pta = accelerate(assembly.pta)
    pta.unused_noise_keys, pta.skipped_noise_keys = assembly.unused, assembly.skipped
    return pta
