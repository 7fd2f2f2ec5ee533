"""Noise values in a par file."""

import math
import re
from collections import defaultdict
from typing import Any

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken.readers._dataset import Dataset
from enterprise_franken.readers._telescopes import site
from enterprise_franken.readers.formats._objects import as_text
from enterprise_franken.readers.noise._white import T2, TN, White

# Each keyword's kind, and whether the par file has the value itself where enterprise has its logarithm.
_WHITE = {
    **dict.fromkeys(("EFAC", "T2EFAC", "TNEF"), ("efac", False)),
    **dict.fromkeys(("EQUAD", "T2EQUAD"), (T2, True)),
    **dict.fromkeys(("ECORR", "TNECORR", "TECORR"), ("log10_ecorr", True)),
    "TNEQ": (TN, False),
    "DMEFAC": ("dmefac", False),
    "DMEQUAD": ("log10_dmequad", True),
}
_GLOBAL = {"TNGLOBALEF": "TNEF", "TNGLOBALEQ": "TNEQ"}
_PROCESS_KEYS = {
    "TNREDAMP": "red_noise_log10_A",
    "TNREDGAM": "red_noise_gamma",
    "TNREDC": "red_components",
    "TNDMGAM": "dm_gp_gamma",
    "TNDMC": "dm_gp_components",
    "TNCHROMGAM": "chrom_gp_gamma",
    "TNCHROMIDX": "chrom_gp_idx",
    "TNCHROMC": "chrom_components",
    "TNCHROMAMP": "chrom_gp_log10_A",
    "TNDMAMP": "dm_gp_log10_A",
    **dict.fromkeys(("TNSWAMP", "SWAMP"), "gp_sw_log10_A"),
    **dict.fromkeys(("TNSWGAM", "SWGAM"), "gp_sw_gamma"),
    **dict.fromkeys(("TNSWC", "SWC"), "gp_sw_components"),
    "SWNEARTH": "n_earth",
    "CHROMANNUALAMP": "chrom1yr_log10_Amp",
    "CHROMANNUALPHASE": "chrom1yr_phase",
    "CHROMANNUALIDX": "chrom1yr_idx",
    "CHROMBUMPAMP": "chrom_bump_log10_Amp",
    "CHROMBUMPSIGN": "chrom_bump_sign_param",
    "CHROMBUMPT": "chrom_bump_t0",
    "CHROMBUMPSIGMA": "chrom_bump_sigma",
    "CHROMBUMPIDX": "chrom_bump_idx",
}
# Noise that no term here expresses. It is kept as an unused key, so that a model names it.
_OTHER_NOISE = re.compile(
    r"TN(BANDDM|DMEVENT|SHAPELETEVENT|SECORR|ECORR(LOW|HIGH)|SQ|_QP\w+|(RED|DM|CHROM|SW)(FLOW|CORNER|FC|FLOG\w*))"
)
# tempo's amplitude, in µs yr^½, of a strain amplitude of 1.
_RNAMP_PER_STRAIN = 86400 * 365.24e6 / (2 * math.pi * math.sqrt(3))


def par_noise(dataset: Dataset) -> tuple[White, dict[str, Any], list[str]]:
    """Return the par file's white noise, its other noise keys, and the backends it cannot express.

    A par file selects TOAs by any flag, time, frequency or telescope, while enterprise's builders select
    by backend. A value carries over only to backends that it covers whole.
    """
    selections: dict[str, list[tuple[np.ndarray, float]]] = defaultdict(list)
    other: dict[str, Any] = {}
    for line in (dataset.par_text or "").split("\n"):
        keyword, *words = line.split("#")[0].split() or [""]
        keyword = keyword.upper()
        try:
            if keyword in _WHITE or keyword in _GLOBAL:
                keyword = _GLOBAL.get(keyword, keyword)
                mask, written = _selection(dataset, words)
                if (value := _white_value(keyword, written)) is not None:
                    selections[_WHITE[keyword][0]].append((mask, value))
            elif keyword in _PROCESS_KEYS:
                other[_PROCESS_KEYS[keyword]] = _number(words[0])
            elif keyword == "DMJUMP":
                is_flag = words[0].startswith("-")
                name = words[1] if is_flag else "_".join(words[:3])
                other[f"{name}_dmjump"] = _selection(dataset, words)[1]
            elif keyword == "RNIDX":
                other.setdefault("red_noise_gamma", -_number(words[0]))
            elif keyword == "RNAMP" and (amplitude := _number(words[0])) > 0:
                other.setdefault("red_noise_log10_A", math.log10(amplitude / _RNAMP_PER_STRAIN))
            elif keyword in ("TNBANDNOISE", "TNGROUPNOISE"):
                other |= _system_noise(keyword, words)
            elif _OTHER_NOISE.fullmatch(keyword):
                other[keyword] = " ".join(words)
        except (ValueError, IndexError) as error:
            raise FrankenError(
                f"{dataset.info}: cannot read the par file's noise line {line.strip()!r}: {error}."
            ) from error
    white, uneven = _by_backend(dataset.backend_flags, selections)
    return white, _without_placeholders(other), uneven


def _white_value(keyword: str, value: float) -> float | None:
    """In enterprise's units, or None for a term of zero."""
    kind, is_linear = _WHITE[keyword]
    # MeerKAT's files have log10 of s here, and tempo2's have µs. Only the former can be negative.
    if kind == TN or (keyword in ("TNECORR", "TECORR") and value < -2):
        return value
    if value < 0 or (value == 0 and not is_linear):
        raise ValueError("the value must be positive")
    if not is_linear:
        return value
    return math.log10(value) - (0 if keyword == "DMEQUAD" else 6) if value else None


def _without_placeholders(keys: dict[str, Any]) -> dict[str, Any]:
    """Leave out the lines that look like a noise process, and state none."""
    idle = set()
    if not keys.keys() & {"chrom_gp_log10_A", "chrom_gp_gamma", "chrom_components"}:
        idle.add("chrom_gp_idx")  # It is then the index of the timing model's CM.
    if keys.get("gp_sw_log10_A", 0) <= -20:
        # That is how MeerKAT's files say that the solar wind does not vary, or is not fitted.
        idle |= {key for key in keys if key.startswith("gp_sw_") or (key == "n_earth" and not keys[key])}
    return {key: value for key, value in keys.items() if key not in idle}


def _system_noise(keyword: str, words: list[str]) -> dict[str, Any]:
    """The words are two frequencies in MHz, or a flag and its value; then amplitude, index and count."""
    first, second, *numbers = words[:5]
    values: dict[str, Any] = dict(
        zip(("log10_A", "gamma", "components"), map(_number, numbers), strict=False)
    )
    if len(values) < 3:
        raise ValueError("it needs five values")
    if keyword == "TNBANDNOISE":
        name = f"band_noise_{_number(first):g}_{_number(second):g}"
    else:
        name, values["flag"] = f"group_noise_{second}", first.lstrip("-")
    return {f"{name}_{field}": value for field, value in values.items()}


def _number(word: str) -> float:
    value = float(word.upper().replace("D", "E"))
    if not math.isfinite(value):
        raise ValueError("the value is not finite")
    return value


def _selection(dataset: Dataset, words: list[str]) -> tuple[np.ndarray, float]:
    n_toas = len(dataset.toas)
    selector = words[0].upper()
    if selector in ("MJD", "FREQ"):
        times = dataset.toas if dataset.stoas is None else dataset.stoas
        values = times / 86400 if selector == "MJD" else dataset.freqs
        return (values >= _number(words[1])) & (values <= _number(words[2])), _number(words[3])
    if selector == "TEL":
        telescopes = np.full(n_toas, "") if dataset.telescope is None else dataset.telescope
        names = [name for name in np.unique(telescopes) if site(name) == site(words[1])]
        return np.isin(telescopes, names), _number(words[2])
    if selector == "NAME" or (selector[:1] == "-" and selector[1:2].isalpha()):
        # PINT puts the names of flags in lower case.
        flags = {name.upper(): values for name, values in dataset.flags.items()}
        flag = dataset.flags.get(words[0][1:], flags.get(selector.lstrip("-"), np.full(n_toas, "")))
        return as_text(flag) == words[1], _number(words[2])
    return np.ones(n_toas, dtype=bool), _number(words[0])


def _by_backend(
    backends: np.ndarray, selections: dict[str, list[tuple[np.ndarray, float]]]
) -> tuple[White, list[str]]:
    white: White = {}
    uneven = []
    for backend in np.unique(backends).tolist() if selections else ():
        rows = backends == backend
        values, whole = {}, True
        for kind, lines in selections.items():
            hits = [(mask[rows], value) for mask, value in lines if mask[rows].any()]
            if not hits:
                continue
            coverage = np.sum([mask for mask, _ in hits], axis=0)
            whole &= bool((coverage == 1).all()) and len({value for _, value in hits}) == 1
            # Separate ECORR lines have separate epochs, even where their values are equal.
            whole &= kind != "log10_ecorr" or len(hits) == 1
            values[kind] = hits[0][1]
        if T2 in values and TN in values:
            # tempo2 adds both: EFAC² (σ² + T2EQUAD²) + TNEQ².
            scaled = values.pop(TN) - math.log10(values.get("efac", 1.0))
            values[T2] = math.log10(math.hypot(10 ** values[T2], 10**scaled))
        if not whole:
            uneven.append(backend)
        elif values:
            white[backend] = {"efac": 1.0} | values
    return white, uneven
