"""Give a built model other priors: `priors` and `upper_limit`."""

import numbers
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from enterprise.signals import parameter

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.backend.describe import constants_of, describe_prior
from enterprise_franken.models._checks import check_number, matching

_KINDS = (parameter.Parameter, parameter.ConstantParameter)
_AMPLITUDES = ("log10_A", "log10_rho")


def _chosen(pattern: Any, free: Mapping[str, Any], fixed: Mapping[str, Any], keyword: str) -> list[str]:
    """The free parameters that a name or glob matches. Only if there is none, the fixed ones."""
    entries = {f"{name}_{i}": name for name, each in free.items() for i in range(each.size or 0)}
    found = matching(pattern, [*free, *entries, *fixed], keyword, "parameter")
    whole = [name for name in free if name in found]
    for name in dict.fromkeys(entries[each] for each in found if each in entries):
        if name not in whole and sum(entries.get(each) == name for each in found) < free[name].size:
            raise FrankenError(
                f"{keyword}: {pattern!r} is only a part of the vector {name}, which has one prior. Give it "
                "a parameter with a bound for each entry, such as parameter.Uniform(lows, highs, size=n)."
            )
        whole += [name] * (name not in whole)
    return whole or found


def _check_logarithm(name: str, values: Sequence[float]) -> None:
    if "log10_" in name and all(0 < value < 1e-4 for value in values):
        meant = " to ".join(f"{np.log10(value):.4g}" for value in values)
        raise FrankenError(f"priors: {name} is a logarithm, and {values[0]:g} is not. Did you mean {meant}?")


def _parameter(name: str, size: int | None, prior: Any) -> Any:
    """The named parameter that a value of `priors` stands for."""
    if isinstance(prior, list | tuple | np.ndarray) and np.shape(prior) == (2,):
        low, high = (check_number(f"Each bound of {name}", each) for each in prior)
        if not low < high:
            raise FrankenError(f"priors: the range of {name} must rise, unlike ({low:g}, {high:g}).")
        _check_logarithm(name, (low, high))
        prior = parameter.Uniform(low, high)
    elif isinstance(prior, numbers.Real):
        _check_logarithm(name, [value := check_number(f"The value of {name}", prior)])
        prior = parameter.Constant(value if size is None else np.full(size, value))
    if isinstance(prior, type) and issubclass(prior, _KINDS):
        if size and issubclass(prior, parameter.Parameter) and getattr(prior, "_size", None) is None:
            prior = type(prior.__name__, (prior,), {"_size": size})
        prior = prior(name)
    if not isinstance(prior, _KINDS):
        raise FrankenError(
            f"priors: {name} takes a range such as (-18, -14), a fixed value, or an enterprise parameter "
            f"such as parameter.Normal(0, 1). It is {prior!r}."
        )
    if isinstance(prior, parameter.Parameter) and prior.size != size:
        raise FrankenError(
            f"priors: {name} has {size or 1} entries, and its new prior has size={prior.size}."
        )
    return prior


def _uniform_in_amplitude(param: Any) -> Any:
    """enterprise's `LinearExp` between the bounds of a `Uniform`."""
    call = describe_prior(param) if isinstance(param, parameter.Parameter) else None
    if call is None or call.names or call.origin.split(".")[-1] not in ("UniformPrior", "LinearExpPrior"):
        raise FrankenError(
            f"upper_limit needs a free parameter with two bounds, unlike {param!r}. Give it a range."
        )
    return parameter.LinearExp(call.fixed["pmin"], call.fixed["pmax"], size=param.size)(param.name)


def _amplitudes(pta: Any, signal_ids: Sequence[str]) -> list[str]:
    signals = (s for model in pta.pulsarmodels for s in model.signals if s.signal_id in signal_ids)
    names = [p.name for s in signals for p in s.params if any(each in p.name for each in _AMPLITUDES)]
    if not names:
        raise FrankenError(
            f"upper_limit=True finds no free amplitude in {', '.join(signal_ids)}. "
            'Name the parameter instead, as in upper_limit="gw_log10_h".'
        )
    return list(dict.fromkeys(names))


def new_priors(pta: Any, priors: Any, upper_limit: Any, limited: Sequence[str]) -> dict[str, tuple[str, Any]]:
    """For each parameter that changes: the keyword that changes it, and its replacement.

    `limited` names the signals whose amplitudes `upper_limit=True` stands for.
    """
    if not isinstance(priors, Mapping | None):
        raise FrankenError(f'priors must be a dictionary, such as {{"gw_gamma": (2, 6)}}, not {priors!r}.')
    if not isinstance(upper_limit, bool | str | list | tuple):
        raise FrankenError(f"upper_limit must be True, False, or names of parameters, not {upper_limit!r}.")
    if not (priors or upper_limit):
        return {}
    free, fixed = ({each.name: each for each in kind} for kind in (pta.params, constants_of(pta)))
    old, found = fixed | free, dict[str, tuple[str, Any]]()
    # A parameter's own name overrules a glob, and a later glob an earlier one.
    for pattern, prior in sorted((priors or {}).items(), key=lambda entry: entry[0] in old):
        names = _chosen(pattern, free, fixed, "priors")
        new = {name: _parameter(name, getattr(old[name], "size", None), prior) for name in names}
        if new and all(_is_same(each, old[name]) and name not in found for name, each in new.items()):
            warnings.warn(f"priors: {pattern!r} has that prior already.", FrankenWarning, stacklevel=4)
        else:
            found |= {name: ("priors=", each) for name, each in new.items()}
    patterns = [upper_limit] if isinstance(upper_limit, str) else upper_limit or []
    if upper_limit is True:
        names = _amplitudes(pta, limited)
    else:
        names = [name for each in patterns for name in _chosen(each, free, fixed, "upper_limit")]  # type: ignore[union-attr]
    now = old | {name: each for name, (_, each) in found.items()}
    return found | {name: ("upper_limit=", _uniform_in_amplitude(now[name])) for name in names}


def _is_same(one: Any, other: Any) -> bool:
    """Only stock priors are told apart, since enterprise prints all of a user's alike."""
    if isinstance(one, parameter.Parameter) and isinstance(other, parameter.Parameter):
        calls = [describe_prior(each) for each in (one, other)]
        if calls[0].own_name or calls[0].origin != calls[1].origin or calls[0].names or calls[1].names:
            return False
        return one.name == other.name and all(
            np.array_equal(v, calls[1].fixed[k]) for k, v in calls[0].fixed.items()
        )
    return isinstance(one, parameter.ConstantParameter) and np.array_equal(
        one.value, np.asarray(getattr(other, "value", None))
    )
