"""The whole search, step by step: the combination first, then the slower checks and each release alone."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.search._entries import size_of
from enterprise_franken.search._result import result_so_far
from enterprise_franken.search._runs import COMBINED
from enterprise_franken.search._settings import SearchSettings
from enterprise_franken.search._state import Search
from enterprise_franken.search._subject import Subject
from enterprise_franken.search.sections import FIRST_PAGE, LATER


@contextmanager
def _about(subject: str, said: set[str], pulsars: Sequence[str]) -> Iterator[None]:
    """Say which analysis each warning of the block is about. One about a pulsar is `said` only once."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FrankenWarning)
            yield
    finally:
        for warning in caught:
            if (text := str(warning.message)) not in said:
                if any(name in text for name in pulsars):
                    said.add(text)
                warnings.warn(f"{subject}: {text}", warning.category, stacklevel=3)


def search(psrs: Sequence[Any], settings: SearchSettings, publish: Callable[[dict[str, Any]], None]) -> None:
    """Search combined pulsars for Hellings-Downs correlations. Under MPI, every rank makes this call.

    Args:
        psrs: Two or more FrankenPulsars.
        settings: What to compute.
        publish: Called with all that is known, once there is a first page and after each further step.
            Its entry `pending` is empty at the last call, which is the only one if nothing is sampled.
    """
    if len(psrs) < 2:
        raise FrankenError(f"A search for correlations needs two pulsars or more, not {len(psrs)}.")
    if settings.model.get("psd") == "spectrum":
        raise FrankenError("The search adds the free spectrum itself. Leave out psd, or choose another.")
    whole = Subject("Combined", COMBINED, psrs, settings, settings.left_out, settings.span)
    whole.check_keywords()
    state = Search(whole, {"reference_gamma": None, "combined": size_of(whole)})
    first, later = ([step for plan in plans for step in plan(state)] for plans in (FIRST_PAGE, LATER))
    about = partial(_about, said=set(), pulsars=[psr.name for psr in psrs])
    for step in first:
        with about(whole.name):
            step.run()
    for index, step in enumerate(later):
        if settings.sampling:
            publish(result_so_far(state, [each.name for each in later[index:]]))
        if step.own_models:
            whole.drop_models()
        else:
            settings.announce(step.name)
        whole.free_memory()
        with about(step.name):
            step.run()
    publish(result_so_far(state, []))
