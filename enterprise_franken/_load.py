"""Open saved pulsars."""

import os

from enterprise_franken.pulsar import MetaFrankenPulsar, load_pulsars


def load(folder: str | os.PathLike[str]) -> list[MetaFrankenPulsar]:
    """The pulsars that `franken combine` wrote to `folder`, sorted by name."""
    return sorted(load_pulsars(folder), key=lambda psr: psr.name)
