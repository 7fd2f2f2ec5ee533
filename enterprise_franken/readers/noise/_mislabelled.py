"""The public EQUADs whose keys name the wrong convention.

EPTA DR2's `noisefiles_t2equad/`, and discovery's feathers after it, hold the release's `log10_tnequad`
values unconverted, under `log10_t2equad` keys. They are known by their values, so that a file that was
converted or fitted again is taken at its word.
"""

import hashlib
from collections.abc import Mapping
from typing import Any

from enterprise_franken.readers.noise._white import T2, TN

NOTE = "Its EQUADs are EPTA DR2's log10_tnequad values under log10_t2equad keys, and were converted."

# The `fingerprint` of each of the 25 pulsars in DR2full, DR2full+, DR2new and DR2new+.
_EPTA_DR2 = """
138efac406 141787c2a2 146ab5d1e3 1526356a46 1d310dd89d 1df7503dac 1f25fc832b 234ec8f03f 2e32fd0a75 2e399771e1
353797a059 4197e59a85 456892a1bc 46863db7d1 5eb258ece4 609963a33c 64fbd03f90 6592c48a35 69051733d7 6aade5e259
74a9cfb1ee 7aaeb507b8 7f28b60802 820e039de8 82411c6713 84bb0cc005 87ca079db9 8a55bfb456 8c386ae562 8d4de7cd36
8ef9b7e5c7 9b9aeebbc6 9ce0622e87 9e27b1dd7b a23878de89 a3faa7727c a643c558f1 a738343e55 a9570089a4 a9a8382a4d
ada85a03e7 af9d5de8cb b6a1e4815c b85a1fff0f bd4a6fd548 be6c7e1f8f c48fff2a4e c6386de0fa c6a0dd483d c94ae61af5
d60d56ad07 d72129a2dd d7ffbf2592 d80b7d40c4 d987dc6619 da5a7e0c5d df3618bf4f e0692007fa e88df9a867 ee46334422
ee797f6609 f11574ea99 f50dd7d55f f7f06b8a24 f946a059ed f9c27e8502 fad47e5249 fbeac3f63a fd148a8ae0 fd95e08eef
"""


def fingerprint(keys: Mapping[str, Any]) -> str:
    """Digest one pulsar's EFACs and tempo2 EQUADs, whose keys have lost its name."""
    white = sorted(
        f"{key}={value:.4f}"
        for key, value in keys.items()
        if key.endswith(("_efac", T2)) and isinstance(value, float)
    )
    return hashlib.sha256(" ".join(white).encode(errors="replace")).hexdigest()[:10]


def is_mislabelled(keys: Mapping[str, Any]) -> bool:
    """Tell whether these are the values of one of those files."""
    return fingerprint(keys) in _EPTA_DR2.split()


def relabelled(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Return the values under the keys that they should have had."""
    return {key.replace(T2, TN): value for key, value in keys.items()}
