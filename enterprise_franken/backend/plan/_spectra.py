"""The prior variances φ of Gaussian-process coefficients."""

import pickle
from collections.abc import Sequence

import numpy as np
from enterprise import constants

from enterprise_franken.backend.describe import Call, Labels
from enterprise_franken.backend.kernels import LogLinear
from enterprise_franken.backend.plan._formula import Context, Formula

Spectrum = LogLinear | Formula


def zeros(*shape: int) -> LogLinear:
    """Return a `LogLinear` table of this shape, whose variances are zero until they are filled in."""
    return LogLinear(np.full(shape, -np.inf), np.zeros((2, *shape)), np.zeros((2, *shape), dtype=int))


def fill(table: LogLinear, where: tuple[np.ndarray | slice | int, ...], entries: LogLinear) -> None:
    """Write `entries` into `table` at the index `where`."""
    table.offset[where] = entries.offset
    for i in range(2):
        table.slope[i][where], table.index_of[i][where] = entries.slope[i], entries.index_of[i]


def layered(terms: Sequence[tuple[np.ndarray, LogLinear]], size: int) -> LogLinear:
    """Lay terms out as (layers, size), so that summing the layers adds those that share a column."""
    depth = np.zeros(size, dtype=int)
    layers = []
    for columns, _ in terms:
        layer = np.empty(len(columns), dtype=int)
        for i, column in enumerate(columns.tolist()):
            layer[i] = depth[column]
            depth[column] += 1
        layers.append(layer)
    table = zeros(max(depth.max(initial=0), 1), size)
    for layer, (columns, entries) in zip(layers, terms, strict=True):
        fill(table, (layer, columns), entries)
    return table


def compile_spectrum(what: str, call: Call, labels: Labels, size: int, context: Context) -> Spectrum:
    """The spectrum `call(labels)` of a process with `size` columns."""
    stock = _log_linear(call, labels, size, context)
    if stock is not None:
        return stock
    return context.formula(
        what,
        call.names,
        lambda params, rewrite: call.evaluate(params, rewrite, labels),
        _identity(call, labels),
        call.own_name,
    )


def _identity(call: Call, labels: Labels) -> object:
    """A key that is equal for the copies of one spectrum in several pulsars."""
    if call.nested or call.reads_pulsar:
        return None
    try:
        return call.function, pickle.dumps((dict(call.free), dict(call.fixed), labels))
    except (pickle.PicklingError, TypeError, AttributeError):
        return None


def _log_linear(call: Call, labels: Labels, size: int, context: Context) -> LogLinear | None:
    indices = {keyword: context.layout.indices([name]) for keyword, name in call.free.items()}
    slopes = _slopes(call, labels, indices, size) if call.names else {}
    if slopes is None:
        return None
    # The offset comes from enterprise's own function, with the free parameters at zero.
    at_zero = np.asarray(
        call.evaluate(context.layout.params(np.zeros(context.layout.size), call.names), None, labels)
    )
    if at_zero.ndim > 1 or np.any(at_zero < 0):
        return None
    table = zeros(size)
    with np.errstate(divide="ignore"):
        table.offset[:] = np.log(at_zero)
    for i, (keyword, slope) in enumerate(slopes.items()):
        table.slope[i], table.index_of[i] = slope, np.repeat(indices[keyword], size // len(indices[keyword]))
    return table


def _slopes(
    call: Call, frequencies: Labels, indices: dict[str, np.ndarray], size: int
) -> dict[str, np.ndarray | float] | None:
    """∂ ln φ / ∂ parameter for the stock spectra in which that is constant."""
    name = call.origin.removeprefix("enterprise.signals.gp_priors.")
    if call.nested or isinstance(frequencies, dict):
        return None
    if name == "free_spectrum" and 2 * len(indices["log10_rho"]) == size:
        return {"log10_rho": np.log(100)}
    if name in ("powerlaw", "powerlaw_genmodes") and all(len(index) == 1 for index in indices.values()):
        slopes = {"log10_A": np.log(100), "gamma": np.log(constants.fyr / frequencies)}
        return {keyword: slopes[keyword] for keyword in indices} if set(indices) <= set(slopes) else None
    return None
