"""One pulsar's white noise: N = diag(variance) + U diag(ECORR²) Uᵀ."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from enterprise_franken._errors import FrankenError
from enterprise_franken.backend.describe import Params, PulsarSignals, Rewrite, WhiteTerm
from enterprise_franken.backend.kernels import Array, Scalars, Variances
from enterprise_franken.backend.plan._formula import Context, Formula

_STOCK = "enterprise.signals.white_signals."
_STOCK_VARIANCES = {_STOCK + name for name in ("efac_ndiag", "combined_ndiag", "tnequad_ndiag")}


@dataclass(frozen=True)
class WhiteNoise:
    variances: Variances
    formulas: list[Formula]  # further variances, from functions that are not enterprise's
    epochs: sparse.csr_array  # U, (TOAs, epochs), in which epochs may overlap
    log10_ecorr: Scalars  # (epochs,)
    indices: np.ndarray  # the free parameters

    def variance(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self.variances.at(x) + sum(formula(x) for formula in self.formulas))


def _masked_variance(term: WhiteTerm, params: Params, rewrite: Rewrite | None) -> Array:
    return term.variance.evaluate(params, rewrite) * term.mask


def _is_stock(term: WhiteTerm, context: Context) -> bool:
    """Whether the term is enterprise's own formula, with one value of each parameter and a plain mask."""
    call = term.variance
    return (
        call.origin in _STOCK_VARIANCES
        and not call.nested
        and term.mask.dtype == bool
        and all(np.ndim(value) == 0 for value in call.fixed.values())
        and len(context.layout.indices(call.names)) == len(call.names)
    )


def compile_white(pulsar: PulsarSignals, context: Context) -> WhiteNoise:
    count = len(pulsar.residuals)
    stock, formulas = [], []
    for term in pulsar.white:
        if _is_stock(term, context):
            stock.append(term)
        else:
            what = f"the variance of {term.signal}"
            formulas.append(context.formula(what, term.variance.names, partial(_masked_variance, term)))

    for ecorr in pulsar.ecorr:
        if not (isinstance(ecorr.log10_ecorr, str) or ecorr.log10_ecorr < np.inf):
            raise FrankenError(
                f"{pulsar.name} has a log10_ecorr of {ecorr.log10_ecorr}. Give a number, or -inf for none."
            )
    present = [term for term in pulsar.ecorr if term.log10_ecorr != -np.inf]
    epochs = [epoch for term in present for epoch in term.epochs]
    ecorrs = [term.log10_ecorr for term in present for _ in term.epochs]
    rows = np.concatenate([np.zeros(0, dtype=int), *epochs])
    columns = np.repeat(np.arange(len(epochs)), [len(epoch) for epoch in epochs])
    names = {name for term in pulsar.white for name in term.variance.names}
    return WhiteNoise(
        _variances(stock, count, context),
        formulas,
        sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(count, len(epochs))),
        context.layout.scalars(ecorrs),
        context.layout.indices(sorted(names | {ecorr for ecorr in ecorrs if isinstance(ecorr, str)})),
    )


def _variances(terms: list[WhiteTerm], count: int, context: Context) -> Variances:
    kind = np.zeros(count, dtype=int)
    first = np.zeros(1, dtype=int)
    for term in terms:
        _, first, kind = np.unique(2 * kind + term.mask, return_index=True, return_inverse=True)
    values = [{**term.variance.fixed, **term.variance.free} for term in terms]
    return Variances(
        np.asarray(terms[0].toaerrs, dtype=float) ** 2 if terms else np.zeros(count),
        kind,
        np.array([term.mask[first] for term in terms], dtype=float).reshape(len(terms), len(first)).T,
        np.array(["efac" in value for value in values], dtype=float),
        context.layout.scalars([value.get("efac", 1.0) for value in values]),
        context.layout.scalars([v.get("log10_t2equad", v.get("log10_tnequad", -np.inf)) for v in values]),
    )
