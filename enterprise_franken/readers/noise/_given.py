"""One pulsar's entries in a noise dictionary, for both `Source(noise=)` and a model's `noisedict`."""

import warnings
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.readers._dataset import DatasetInfo
from enterprise_franken.readers.noise._files import NoiseTable
from enterprise_franken.readers.noise._mislabelled import is_mislabelled, relabelled
from enterprise_franken.readers.noise._white import White, backend_of, misspelt_white, take_white


class Values(NamedTuple):
    """What one source says of a pulsar.

    Attributes:
        keys: All that is not the white noise of its backends.
        files: The SHA-256 of each file that gave any.
        relabelled: Whether its EQUAD keys were put right.
    """

    white: White
    keys: dict[str, Any]
    files: dict[str, str]
    relabelled: bool = False


def given_values(
    table: NoiseTable,
    info: DatasetInfo,
    backends: Collection[str],
    equad: str | None = None,
    also: Sequence[str] = (),
    array: Collection[str] = (),
) -> Values:
    """Return what the user gave for a pulsar, which may `also` have other names. EQUADs are unconverted.

    The names in `array` are known to be other pulsars, however like this one's they are.
    """
    keys, files = table.lookup(info, *also)
    origin = f"{next(iter(files)) if len(files) == 1 else table.origin}, for {info}"
    for key, value in keys.items():
        if value is None and key.endswith("efac") and backend_of(key) in {*backends, ""}:
            raise FrankenError(
                f"{origin}: the noise value {key} is null, not a number. Give one, or remove it."
            )
    for name, values in table.under_similar_names(info, *also).items():
        lacking = [key for key in values if key not in keys and backend_of(key) in backends]
        if lacking and name not in array:
            _warn(f"{origin}: {name}_{lacking[0]} is not used. Is {name} a misspelling of {info.name}?")
    return sorted_out(keys, files, equad, backends, origin)


def sorted_out(
    keys: dict[str, Any], files: dict[str, str], equad: str | None, backends: Collection[str], origin: object
) -> Values:
    """Take the white noise out of keys that have lost their pulsar's name, and question what is left."""
    known = equad is None and is_mislabelled(keys)
    white, rest = take_white(relabelled(keys) if known else keys, backends, origin)
    if strays := misspelt_white([key for key, value in rest.items() if value is not None], backends):
        _warn(
            f"{origin}: {', '.join(strays[:8])} is misspelt or of no backend, and is not used. White-noise "
            "keys are {backend}_efac, _log10_t2equad or _log10_tnequad, and _log10_ecorr, and the backends "
            f"are {', '.join(sorted(backends))}."
        )
    if empty := [key for key, value in rest.items() if value is None and backend_of(key) in backends]:
        _warn(f"{origin}: {', '.join(empty[:8])} is null, and is not used.")
    for backend, values in white.items():
        if keys.get(twin := f"basis_ecorr_{backend}_log10_ecorr") not in (None, values.get("log10_ecorr")):
            _warn(f"{origin}: {twin} is not used, as {backend}_log10_ecorr has another value.")
    return Values(white, rest, files, known)


def warn_of_misspelt_backends(given: Values, info: DatasetInfo, own: set[str], known: set[str]) -> None:
    """Values of a backend with no TOAs are ordinary, unless a backend of the data has been passed over.

    `own` has the backends of the dataset, and `known` those of the whole pulsar.
    """
    absent = {backend_of(key) for key in given.keys if key.endswith("_efac")} - known
    passed_over = [backend for backend in sorted(own) if "efac" not in given.white.get(backend, {})]
    if absent and passed_over:
        _warn(
            f"{info}: the noise values of {', '.join(sorted(map(str, absent)))} are not used, as no TOA is "
            f"of such a backend, and no EFAC is given for {', '.join(passed_over)}. Check the spelling."
        )


def _warn(message: str) -> None:
    warnings.warn(message, FrankenWarning, stacklevel=2)
