"""The models that give each pulsar the noise model of its releases."""

from collections.abc import Mapping, Sequence
from typing import Any

from enterprise_franken._errors import FrankenError
from enterprise_franken.models._assemble import NoiseOptions, as_pulsars, assemble
from enterprise_franken.models._common import CommonProcess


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
) -> Any:
    """One pulsar's noise model, with no common process.

    The keywords are those of `curn`. `Tspan` defaults to the pulsar's span.

    Args:
        psr: A FrankenPulsar or an enterprise pulsar, or a list of one.

    Returns:
        An accelerated enterprise `PTA`, with `unused_noise_keys` as in `curn`.
    """
    options = NoiseOptions(
        n_rnfreqs, Tspan, noisedict, white_vary, red_noise, dm_noise, chromatic_noise, dips, tm_marg
    )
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
) -> Any:
    """Each release's noise model, and a common uncorrelated process named `gw`.

    White noise and ECORR belong to a dataset. Red, DM and chromatic noise and exponential dips belong
    to the pulsar, and cover all its datasets. DM and chromatic amplitudes are those of the delay at
    1400 MHz, as in enterprise_extensions.

    Args:
        psrs: FrankenPulsars or enterprise pulsars.
        n_gwbfreqs: The number of frequencies k / `Tspan` of the common process.
        psd: "powerlaw", or "spectrum" for a free spectrum, `gw_log10_rho`, in log10 of s.
        gamma_common: A fixed spectral index for the common process, such as 13/3. Free by default.
        log10_A_common: A fixed amplitude for the common process. Free by default.
        n_rnfreqs: The number of red-noise frequencies k / `Tspan`, for every pulsar. By default each
            pulsar has enough to reach the highest frequency of its releases.
        Tspan: In s. The span of the array by default.
        noisedict: White-noise values that replace the stored ones, with `log10_t2equad` keys.
            Other parameters are ignored, so the result of a fit can be passed whole.
        white_vary: True frees all white noise and "efac" the EFACs only. A backend that has no stored
            values is always free.
        red_noise: "release" includes it unless all the pulsar's releases model other processes and
            leave this one out. True includes it in every pulsar, and False in none.
        dm_noise: "release" includes it where any release has it. Or True, or False.
        chromatic_noise: As `dm_noise`.
        dips: "release" subtracts the releases' exponential dips, "vary" frees their amplitude, time and
            decay, and False leaves them out.
        tm_marg: Use enterprise's `MarginalizingTimingModel` rather than `TimingModel`. The likelihood
            is the same, but enterprise_extensions' `OptimalStatistic` needs False.

    Returns:
        An accelerated enterprise `PTA`. Its `unused_noise_keys` maps a pulsar's name to the stored
        keys, as "dataset:key", that the model does not use.
    """
    options = NoiseOptions(
        n_rnfreqs, Tspan, noisedict, white_vary, red_noise, dm_noise, chromatic_noise, dips, tm_marg
    )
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
) -> Any:
    """The model of `curn`, with Hellings-Downs correlations in the common process.

    The keywords and the parameter names are those of `curn`.

    Args:
        psrs: Two or more FrankenPulsars or enterprise pulsars.

    Returns:
        An accelerated enterprise `PTA`, with `unused_noise_keys` as in `curn`.
    """
    options = NoiseOptions(
        n_rnfreqs, Tspan, noisedict, white_vary, red_noise, dm_noise, chromatic_noise, dips, tm_marg
    )
    psrs = as_pulsars(psrs)
    if len(psrs) < 2:
        raise FrankenError("hd needs two pulsars or more. For one, use curn or single_pulsar.")
    common = CommonProcess(n_gwbfreqs, psd, gamma_common, log10_A_common)
    return _accelerated(psrs, options, common.hellings_downs(options.span(psrs), psrs))


def noise_model(psrs: Sequence[Any], **keywords: Any) -> Any:
    """The model of `single_pulsar` for many pulsars in one PTA. For the package's own use."""
    return _accelerated(as_pulsars(psrs), NoiseOptions(**keywords))


def _accelerated(psrs: Sequence[Any], options: NoiseOptions, *common: Any) -> Any:
    from enterprise_franken.backend import accelerate

    stock, unused = assemble(psrs, options, common)
    pta = accelerate(stock)
    pta.unused_noise_keys = unused
    return pta
