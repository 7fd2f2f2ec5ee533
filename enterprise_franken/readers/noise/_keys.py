"""The names that releases give to everything but white noise."""

import math
import numbers
import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from enterprise_franken.readers.noise._model import Dip, Process, ReleaseNoise
from enterprise_franken.readers.noise._white import checked_white

_PROCESS = re.compile(
    r"(?:(?P<red>red_noise_|red_|rn_|)|(?P<dm>dm_gp_|dm_)|(?P<chrom>chrom_gp_|chrom_|cn_(?P<index>\d+\.?\d*)_gp_))"
    r"(?P<field>log10_A|gamma|components|idx)"
)
_DIP = re.compile(
    r"(?P<dip>expd-(?P<index>\d+\.?\d*)_(?P<first>\d+)_(?P<last>\d+)|dmexp(?:_\d+)?)_"
    r"(?P<field>t0|log10_Amp|log10_tau|idx)"
)
_BAND = re.compile(r"(?:basis_ecorr_)?((?:40|20|10)CM(?:_uwl)?|all_dr2|all_uwl)_log10_ecorr")
_INDEX = {"red": 0.0, "dm": 2.0, "chrom": 4.0}
# MHz, open at both ends, as in the PPTA's analysis of its third release.
_BAND_EDGES = {"40CM": (0, 960), "20CM": (960, 2048), "10CM": (2048, 4032)}


def release_noise(keys: Mapping[str, Any], *, span: float, equad: str | None, origin: object) -> ReleaseNoise:
    """Sort the keys that are not white noise, and have lost their pulsar's name, into a noise model."""
    processes: dict[str, dict[str, Any]] = defaultdict(dict)
    dips: dict[str, dict[str, Any]] = defaultdict(dict)
    bands = {}
    unused: dict[str, Any] = {}
    for key, value in keys.items():
        # The EPTA's feathers repeat the red-noise count under the pulsar's bare name.
        if value is None or (key == "" and value == keys.get("red_components")):
            continue
        if not isinstance(value, numbers.Real) or not math.isfinite(value):
            unused[key] = str(value)
        elif (match := _PROCESS.fullmatch(key)) and _add_to_process(processes, match, float(value)):
            pass
        elif (match := _DIP.fullmatch(key)) and not keys.get(f"{match['dip']}_sign_param", 0) > 0:
            dip = dips[match["dip"]]
            dip.setdefault("index", float(match["index"] or 2))
            dip["index" if match["field"] == "idx" else match["field"]] = float(value)
            if match["first"]:
                dip["window"] = (float(match["first"]), float(match["last"]))
        elif match := _BAND.fullmatch(key):
            bands[match[1]] = checked_white(value, "log10_ecorr", key, origin)
        else:
            unused[key] = value
    for kind, values in processes.items():
        values.setdefault("index", _INDEX[kind])
    return ReleaseNoise(
        processes={kind: Process(**values) for kind, values in processes.items()},
        dips=tuple(Dip(**values) for values in dips.values()),
        band_ecorr=bands,
        unused=unused,
        span=span,
        equad=equad,
    )


def band_mask(band: str, freqs: np.ndarray, backends: np.ndarray) -> np.ndarray:
    """Select the TOAs of a PPTA band, which is of Parkes' ultra-wideband receiver or of all the others."""
    is_uwl = np.char.find(backends, "UWL") >= 0
    name, _, receiver = band.partition("_")
    mask = is_uwl == (receiver == "uwl")
    if name in _BAND_EDGES:
        low, high = _BAND_EDGES[name]
        mask &= (freqs > low) & (freqs < high)
    return mask


def _add_to_process(processes: dict[str, dict[str, Any]], match: re.Match[str], value: float) -> bool:
    """Record one value, unless it belongs to a second process of its kind."""
    kind = next(kind for kind in _INDEX if match[kind] is not None)
    field = match["field"]
    if field == "components" and value < 1:
        return False
    process = processes[kind]
    if match["index"] and process.setdefault("index", float(match["index"])) != float(match["index"]):
        return False
    if field == "gamma" and value < 0:
        # NANOGrav's dictionary has the slope with tempo2's sign. No prior admits it, so it is not kept.
        return True
    process[{"idx": "index"}.get(field, field)] = int(value) if field == "components" else value
    return True
