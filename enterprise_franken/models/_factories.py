"""The models that give each pulsar the noise model of its releases."""

import json
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from enterprise_franken._errors import FrankenError
from enterprise_franken.models._assemble import Assembly, as_pulsars, assemble
from enterprise_franken.models._common import CommonProcess, check_orf
from enterprise_franken.models._extra import ephemeris_signals, extra_signals
from enterprise_franken.models._options import NoiseModel, NoiseOptions
from enterprise_franken.models._user_file import with_files_loaded
from enterprise_franken.readers import checksum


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
    psd: Any = "powerlaw",
    extra: Any = None,
    priors: Mapping[str, Any] | str | None = None,
    upper_limit: bool | str | Sequence[str] = False,
    bayesephem: bool | str = False,
) -> Any:
    """One pulsar's noise model, as its releases have it in their single-pulsar analyses.

    The keywords are those of `curn`. `Tspan` defaults to the pulsar's span, and `psd` and
    `upper_limit=True` are of its red noise.

    Args:
        psr: A FrankenPulsar or an enterprise pulsar, or a list of one.

    Returns:
        An accelerated enterprise `PTA`, with `unused_noise_keys` as in `curn`.
    """
    keywords, psrs = with_files_loaded(locals()), as_pulsars(psr)
    if len(psrs) > 1:
        raise FrankenError(f"single_pulsar takes one pulsar, not {len(psrs)}. For an array, use curn or hd.")
    return _built(psrs, keywords)


def curn(
    psrs: Sequence[Any],
    *,
    n_gwbfreqs: int = 30,
    psd: Any = "powerlaw",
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
    extra: Any = None,
    priors: Mapping[str, Any] | str | None = None,
    upper_limit: bool | str | Sequence[str] = False,
    bayesephem: bool | str = False,
) -> Any:
    """Each release's noise model, and a common uncorrelated process named `gw`.

    The terms are those of each release's search for a common process. White noise, ECORR, and band,
    group and high-frequency noise belong to a dataset. Red, DM and chromatic noise, the solar wind and
    events belong to the pulsar, and cover all its datasets. DM and chromatic amplitudes are those of the
    delay at 1400 MHz, as in enterprise_extensions.

    In place of a Python object, `psd`, `extra`, `priors`, `orf` and `also` take the text "FILE.py:NAME".

    Args:
        psrs: FrankenPulsars or enterprise pulsars.
        n_gwbfreqs: The number of frequencies k / `Tspan` of the common process.
        psd: "powerlaw", "turnover", "broken_powerlaw", or "spectrum" for a free spectrum, `gw_log10_rho`,
            in log10 of s. Or an enterprise spectrum function with its parameters, which are named `gw_...`.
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
        extra: An enterprise signal to add to every pulsar, or a function from a pulsar to a signal or None.
            A dictionary maps a pulsar's name or a glob to either, and a list adds several.
        priors: Maps a parameter's name or a glob to a range, a fixed value or an enterprise parameter.
        upper_limit: True makes the prior of each common process uniform in its amplitude. Names or globs
            do so for those parameters.
        bayesephem: True adds enterprise's `PhysicalEphemerisSignal` with the orbits "setIII". A text
            chooses others, such as "setIII_1980".

    Returns:
        An accelerated enterprise `PTA`. Its `unused_noise_keys` maps a pulsar's name to the stored
        keys, as "dataset:key", that the model does not use. `skipped_noise_keys` likewise has the keys
        that are no part of the published model, each with the reason.
    """
    keywords = with_files_loaded(locals())
    common = CommonProcess(n_gwbfreqs, keywords["psd"], gamma_common, log10_A_common)
    return _built(as_pulsars(psrs), keywords, common)


def hd(
    psrs: Sequence[Any],
    *,
    n_gwbfreqs: int = 30,
    psd: Any = "powerlaw",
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
    extra: Any = None,
    priors: Mapping[str, Any] | str | None = None,
    upper_limit: bool | str | Sequence[str] = False,
    bayesephem: bool | str = False,
    orf: Any = "hd",
    also: Sequence[str] | Mapping[str, Any] = (),
) -> Any:
    """The model of `curn`, with Hellings-Downs correlations in the common process.

    The keywords and the parameter names are those of `curn`.

    Args:
        psrs: Two or more FrankenPulsars or enterprise pulsars.
        orf: Other correlations for `gw`: "monopole", "dipole", "gw_monopole", "gw_dipole" or "st", as in
            enterprise_extensions, or an enterprise function of two positions.
        also: Further common power laws on the same frequencies, such as ("monopole", "dipole"), each with
            the parameters `{name}_log10_A` and `{name}_gamma`. "crn" is an uncorrelated one. A dictionary
            maps a name of your choice to any `orf`.

    Returns:
        An accelerated enterprise `PTA`, with `unused_noise_keys` as in `curn`.
    """
    keywords, psrs = with_files_loaded(locals()), as_pulsars(psrs)
    if len(psrs) < 2:
        raise FrankenError("hd needs two pulsars or more. For one, use curn or single_pulsar.")
    psd, orf, also = (keywords[key] for key in ("psd", "orf", "also"))
    check_orf(orf)
    return _built(psrs, keywords, CommonProcess(n_gwbfreqs, psd, gamma_common, log10_A_common, orf, also))


def noise_model(psrs: Sequence[Any], **keywords: Any) -> Any:
    """The basic model of `single_pulsar` for many pulsars in one PTA. For the package's own use."""
    psrs = as_pulsars(psrs)
    return _accelerated(assemble(psrs, NoiseOptions(noise_model="basic", **keywords), [()] * len(psrs)))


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


def changed_by(pulsar_model: Any) -> str:
    """The keyword, if any, that changed a pulsar's own noise model. For the package's own use."""
    return str(getattr(pulsar_model, "_changed_by", ""))


def _built(psrs: Sequence[Any], keywords: Mapping[str, Any], common: CommonProcess | None = None) -> Any:
    from enterprise_franken.backend.describe import copy_models
    from enterprise_franken.models._priors import new_priors

    options = NoiseOptions.of(
        keywords, search=common is not None, red_psd="powerlaw" if common else keywords["psd"]
    )
    everywhere = common.signals(options.span(psrs), len(psrs)) if common else []
    everywhere += ephemeris_signals(keywords["bayesephem"], psrs)
    extra = extra_signals(keywords["extra"], psrs)
    assembly = assemble(psrs, options, [[*everywhere, *own] for own in extra])
    pta, limited = assembly.pta, common.names if common else ["red_noise"]
    if options.red_psd != "powerlaw" and all(s.signal_id != "red_noise" for s in pta.pulsarmodels[0].signals):
        raise FrankenError(f"psd is of the red noise, and {psrs[0].name} has none. Add red_noise=True.")
    new = new_priors(pta, keywords["priors"], keywords["upper_limit"], limited)
    _mark_changes(pta, extra, {name: keyword for name, (keyword, _) in new.items()})
    made_with = _described(keywords, options)
    for model in pta.pulsarmodels:
        model._made_with = made_with
    if new:
        pta = copy_models(pta, lambda same: same, replaced={name: each for name, (_, each) in new.items()})
    return _accelerated(replace(assembly, pta=pta))


def _described(keywords: Mapping[str, Any], options: NoiseOptions) -> str:
    """For provenance.json: the keywords, and the whole text of each file that they name."""
    paths = [*(Path(file.origin) for file in options.descriptions), *keywords["user_files"]]
    files = {
        str(path.absolute()): {"sha256": checksum(path), "text": path.read_bytes().decode(errors="replace")}
        for path in paths
    }
    # The values of `noisedict` are among the model's fixed ones, and an object's address would say nothing.
    plain = {key: value for key, value in keywords.items() if key not in ("psr", "psrs", "user_files")}
    shown = {key: "given" if key == "noisedict" and value else repr(value) for key, value in plain.items()}
    return re.sub(r" at 0x[0-9a-f]+", "", json.dumps({"keywords": shown, "files": files}))


def _mark_changes(pta: Any, extra: Sequence[Sequence[Any]], keyword_of: Mapping[str, str]) -> None:
    """Stored noise that no longer fits such a pulsar is then sampled again, where it is otherwise refused."""
    owners = Counter(param.name for model in pta.pulsarmodels for param in model.params)
    for model, own in zip(pta.pulsarmodels, extra, strict=True):
        added = [signal for signal in model.signals if type(signal) in own]
        keywords = {keyword_of[n] for n in keyword_of if n.startswith(model.psrname) and owners[n] <= 1}
        if any(not s.params or any(owners[p.name] == 1 for p in s.params) for s in added):
            keywords.add("extra=")
        model._changed_by = " or ".join(k for k in ("extra=", "upper_limit=", "priors=") if k in keywords)


def _accelerated(assembly: Assembly) -> Any:
    from enterprise_franken.backend import accelerate

    pta = accelerate(assembly.pta)
    pta.unused_noise_keys, pta.skipped_noise_keys = assembly.unused, assembly.skipped
    return pta
