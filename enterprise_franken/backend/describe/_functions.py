"""enterprise's `Function` objects as `Call`s."""

import copy
import inspect
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

from enterprise.signals import parameter
from enterprise.signals.selections import selection_func

from enterprise_franken.backend.describe._signals import Call, Params, Rewrite


def describe_prior(param: parameter.Parameter) -> Call:
    """The density of a free parameter, or its logarithm if the parameter has no `prior`."""
    return describe_call(param.prior if hasattr(param, "prior") else param.logprior)


@cache
def _parameters_of(function: Callable[..., Any]) -> dict[str, Any]:
    return {name: p.default for name, p in inspect.signature(function).parameters.items()}


def describe_call(bound: parameter.FunctionBase) -> Call:
    function = bound._func.__wrapped__
    signature = _parameters_of(function)
    fixed = {name: default for name, default in signature.items() if default is not inspect.Parameter.empty}
    free = {}
    for keyword in bound.func_kwargs:
        param = bound._params.get(keyword)
        if isinstance(param, parameter.ConstantParameter):
            fixed[keyword] = param.value
        elif param is not None:
            free[keyword] = param.name
            fixed.pop(keyword, None)
        elif keyword in bound._defaults:
            fixed[keyword] = bound._defaults[keyword]

    def evaluate(params: Params, rewrite: Rewrite | None, *args: Any, **kwargs: Any) -> Any:
        return (_rewritten(bound, rewrite) if rewrite else bound)(*args, params=params, **kwargs)

    unbound = [name for name in signature if name not in bound.func_kwargs]
    reads_pulsar = any(name == "psr" or _has(bound._psr, name) for name in unbound)
    names = tuple(dict.fromkeys(_free_names(bound)))
    return Call(function, free, fixed, names, bool(bound._funcs), reads_pulsar, evaluate)


def _has(psr: object, name: str) -> bool:
    """`hasattr`, without computing a property."""
    return hasattr(type(psr), name) or name in getattr(psr, "__dict__", ())


def _free_names(bound: parameter.FunctionBase) -> Iterator[str]:
    yield from (p.name for p in bound._params.values() if not isinstance(p, parameter.ConstantParameter))
    for nested in bound._funcs.values():
        yield from _free_names(nested)


def _rewritten(bound: parameter.FunctionBase, rewrite: Rewrite) -> parameter.FunctionBase:
    clone = copy.copy(bound)
    clone._func = selection_func(rewrite(bound._func.__wrapped__))
    clone._funcs = {keyword: _rewritten(nested, rewrite) for keyword, nested in bound._funcs.items()}
    return clone
