"""One orbit: that of the pair whose binary model can do what the others' do.

The Shapiro delay is not linear in its parameters, so the likelihood depends a little on whose orbit
it is. The choice is therefore made from the files alone, whatever their order and the reference.
"""

from collections.abc import Sequence

import astropy.units as u
import numpy as np

from enterprise_franken.readers.shared_timing._links import Link
from enterprise_franken.readers.shared_timing._timed import ORBIT_CATEGORIES, Timed

#: Sets of parameters, from different binary models, that have the same effect.
_EQUIVALENT = (
    ("PB", "FB0"),
    ("PBDOT", "FB1"),
    ("T0", "TASC"),
    ("ECC OM T0", "EPS1 EPS2 TASC"),
    ("OMDOT EDOT PB", "EPS1DOT EPS2DOT"),
    ("M2", "H3"),
    ("SINI", "STIGMA", "H4", "SHAPMAX", "KIN"),
)
#: The delay is linear in these about zero, so a model can fit them without having a value.
_RATES = ("PBDOT", "A1DOT", "OMDOT", "EDOT", "EPS1DOT", "EPS2DOT", "GAMMA")
#: These may be zero and still have an effect.
_ELEMENTS = ("OM", "ECC", "EPS1", "EPS2", "KOM")


def link_orbit(
    pairs: Sequence[Timed], weights: Sequence[float]
) -> tuple[list[Link | str | None], int | None]:
    """Return each pair's link or why it has none, and whose orbit it is: of equals, the weightiest's."""
    binaries = [at for at, pair in enumerate(pairs) if pair.parts("pulsar_system")]
    if not binaries:
        return [None] * len(pairs), None

    def rank(at: int) -> tuple[int, int, float]:
        needs = [_needs(pairs[other], pairs[at]) for other in binaries]
        added = {name for names, lacking in needs if not lacking for name in names}
        return sum(bool(lacking) for _, lacking in needs), len(added - set(_fitted(pairs[at]))), -weights[at]

    chosen = min(binaries, key=rank)
    source = pairs[chosen]
    needs = [_needs(pair, source) for pair in pairs]
    wanted = {name for names, lacking in needs if not lacking for name in names}
    names = tuple(name for part in source.parts(*ORBIT_CATEGORIES) for name in part.params if name in wanted)
    links: list[Link | str | None] = []
    for at, (pair, (_, lacking)) in enumerate(zip(pairs, needs, strict=True)):
        if at not in binaries:
            links.append("its par file has no orbit")
        elif lacking:
            links.append(f"it fits {', '.join(lacking)}, which the other binary model lacks")
        else:
            links.append(_link(pair, source, names))
    return links, chosen


def _fitted(pair: Timed) -> tuple[str, ...]:
    return pair.fitted(*ORBIT_CATEGORIES)


def _needs(pair: Timed, source: Timed) -> tuple[list[str], list[str]]:
    """The parameters of `source` that stand for those that `pair` fits, and those for which none does."""
    names, lacking = [], []
    for name in _fitted(pair):
        ways = [[name]]
        for effect in _EQUIVALENT:
            if any(name in way.split()[:2] for way in effect):
                ways += [way.split() for way in effect]
        way = next((way for way in ways if all(_can_fit(source, other) for other in way)), None)
        names += way or []
        lacking += [] if way else [name]
    return names, lacking


def _can_fit(pair: Timed, name: str) -> bool:
    from pint.models.parameter import funcParameter

    if name in _fitted(pair):
        return True
    if not any(name in part.params for part in pair.parts(*ORBIT_CATEGORIES)):
        return False
    if isinstance(pair.model[name], funcParameter):
        return False
    # PINT's models list some parameters that they pass over.
    if name in ("OMDOT", "EDOT") and "EPS1DOT" in pair.model.params:
        return False
    if name in ("PB", "PBDOT") and pair.value("FB0"):
        return False
    return name in _RATES or name in _ELEMENTS or bool(pair.value(name))


def _link(pair: Timed, source: Timed, names: tuple[str, ...]) -> Link:
    toas, delay = pair.toas, 0 * pair.orbit_delay
    columns = np.zeros((len(toas), len(names)))
    for part in source.parts(*ORBIT_CATEGORIES):
        before = delay
        for function in part.delay_funcs_component:
            delay = delay + function(toas, delay)
        for at, name in enumerate(names):
            if name not in part.params:
                continue
            if part.category == "pulsar_system":
                # The orbit has just been evaluated at these TOAs, which PINT's wrapper would repeat.
                slope = part.binary_instance.d_binarydelay_d_par(name)
            else:
                slope = sum(function(toas, name, before) for function in part.deriv_funcs[name])
            columns[:, at] = slope.to_value(u.s / source.model[name].units, u.dimensionless_angles())
    shift = (pair.orbit_delay - delay).to_value(u.s)
    return Link(_fitted(pair), names, columns, np.asarray(shift, dtype=float))
