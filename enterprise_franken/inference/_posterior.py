"""The draws of a run, and whether to trust them."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.inference import store
from enterprise_franken.inference._ceffyl import spectrum_of, write_ceffyl
from enterprise_franken.inference._convergence import Convergence, diagnose, median_error
from enterprise_franken.inference._density import density_of, sampled_model
from enterprise_franken.inference._record import Record
from enterprise_franken.inference._recorded_prior import recorded_prior
from enterprise_franken.inference._upper_limit import UpperLimit, upper_limit
from enterprise_franken.inference.mcmc import State

_MOST_LINES, _FEWEST_DRAWS, _MOST_EVALUATED = 16, 8, 64


def judge(draws: store.Draws, names: Sequence[str], ess: float) -> Convergence:
    wanted = np.minimum(ess, draws.most_ess)
    return diagnose(
        draws.rows[..., :-1], names, wanted, draws.largest_rhat, draws.first_stage, draws.reported
    )


class Posterior:
    """What `sample_posterior` returns. Print it for a table of the common parameters.

    Attributes:
        param_names: Those of the PTA, in its order.
        samples: (chains, draws, parameters), without the warm-up.
    """

    def __init__(
        self,
        record: Record,
        draws: store.Draws,
        state: State | None = None,
        noise: Mapping[str, Any] | Path | None = None,
    ) -> None:
        """`noise` is each pulsar's stored draws, or a folder that may have some."""
        self._record, self._draws, self._state, self._noise = record, draws, state, noise or {}
        self.param_names: list[str] = list(record.param_names)
        self.samples: np.ndarray = draws.rows[..., :-1].copy()

    @classmethod
    def load(cls, outdir: str | os.PathLike[str]) -> "Posterior":
        """Open a folder of `sample_posterior`, or a pulsar's of `sample_noise`. It warns if unconverged."""
        record = store.read_record(Path(outdir))
        draws, state = store.read_checkpoint(Path(outdir), record)
        if draws is None or not draws.rows.size:
            raise FrankenError(f"{outdir} has no draws yet. Continue its run with resume=True (--resume).")
        if not (posterior := cls(record, draws, state, Path(outdir))).converged:
            warnings.warn(f"{outdir}: {posterior._verdict}", FrankenWarning, stacklevel=2)
        return posterior

    @cached_property
    def _convergence(self) -> Convergence:
        return judge(self._draws, self.param_names, self._record.ess)

    @property
    def _verdict(self) -> str:
        if self._draws.fault:
            return f"Not converged: {self._draws.fault}."
        if self._draws.warm and np.isinf(self._draws.first_stage).any():
            return "Not converged: the run was stopped before it had judged the noise draws."
        if not self._draws.warm and self._convergence.converged:
            return "Not converged: the warm-up has not ended."
        return self._convergence.verdict()

    @property
    def converged(self) -> bool:
        """Whether every parameter has the ESS that was asked for and an R-hat of at most 1.01.

        Noise from `sample_noise` need only keep a quarter of its own ESS, and an R-hat of 1.05.
        """
        return self._draws.warm and not self._draws.fault and self._convergence.converged

    @cached_property
    def monte_carlo_error(self) -> dict[str, float]:
        """The standard error of each parameter's median, with the part that the stored noise draws add."""
        first = np.broadcast_to(self._draws.first_stage, len(self.param_names))
        return {
            name: median_error(self.samples[..., i], first[i])[0] for i, name in enumerate(self.param_names)
        }

    @property
    def ess(self) -> dict[str, float]:
        """Each parameter's bulk effective sample size in `samples`, as ArviZ gives it."""
        return dict(zip(self.param_names, self._convergence.ess.tolist(), strict=True))

    @property
    def rhat(self) -> dict[str, float]:
        """Each parameter's rank-normalised split R-hat."""
        return dict(zip(self.param_names, self._convergence.rhat.tolist(), strict=True))

    def quantiles(self, name: str, q: float | Sequence[float] = (0.05, 0.5, 0.95)) -> np.ndarray:
        """Quantiles of one parameter, over all chains."""
        index = self._index(name)
        if not np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1)):
            raise FrankenError(f"Quantiles lie between 0 and 1, such as 0.95, unlike {q}.")
        return np.quantile(self.samples[..., index], q)

    def _index(self, name: str) -> int:
        if name not in self.param_names:
            like = get_close_matches(str(name), self.param_names) or self._record.common[:3]
            raise FrankenError(f"No parameter is called {name!r}. Some in param_names: {', '.join(like)}.")
        return self.param_names.index(name)

    def upper_limit(self, name: str, level: float = 0.95) -> UpperLimit:
        """The upper limit on a log10 amplitude, under a prior that is uniform in the amplitude.

        Draws under `LinearExp`, which the factories' `upper_limit=True` gives, are used as they are. Draws
        under a log-uniform prior are weighted by the amplitude. Other parameters keep their priors.
        It warns if the prior's edge sets the limit, or too few draws lie above it.

        Args:
            name: Such as "gw_log10_A", or "gw_log10_rho_0" for one frequency of a free spectrum.
            level: The probability that the amplitude is below the limit.

        Returns:
            A float in the parameter's own units. Its `error` is its Monte Carlo standard error, with the
            part that stored noise adds, and its `amplitude` is 10 to its power.
        """
        index = self._index(name)
        if not (isinstance(level, Real) and 0 < level < 1):
            raise FrankenError(f"level must lie between 0 and 1, such as 0.95, unlike {level!r}.")
        if self.samples.shape[1] < _FEWEST_DRAWS:
            raise FrankenError(f"There are too few draws for a limit. {self._verdict}")
        prior = recorded_prior(self._record, name, "An upper limit")
        first = np.broadcast_to(self._draws.first_stage, len(self.param_names))[index]
        limit, doubts = upper_limit(self.samples[..., index], float(first), prior, name, float(level))
        for doubt in doubts if self.converged else [self._verdict, *doubts]:
            warnings.warn(doubt, FrankenWarning, stacklevel=2)
        return limit

    def to_ceffyl(self, folder: str | os.PathLike[str]) -> None:
        """Write a converged free spectrum as the folder that `ceffyl.Ceffyl.ceffyl(folder)` opens.

        Args:
            folder: A new or empty one. It appears complete or not at all.
        """
        spectrum_of(self._record)
        if not self.converged:
            raise FrankenError(
                f"ceffyl needs converged draws. {self._verdict} Continue with resume=True (--resume)."
            )
        write_ceffyl(Path(folder), self._record, self.samples)

    def check(self, pta: Any) -> None:
        """Raise `FrankenError` unless these are draws of this PTA: its data, noise values and priors."""
        if reason := self._record.difference(density_of(sampled_model(pta))):
            raise FrankenError(
                f"The posterior is not of this model: {reason}. "
                "Build the model with the pulsars and options that it was sampled with."
            )

    def _interleaved(self) -> np.ndarray:
        """(draws, parameters), taking the chains in turn, so that any part of it is a fair sample."""
        return np.concatenate(self.samples.swapaxes(0, 1))

    def _add_densities(
        self, lnprior: Callable[[np.ndarray], float], lnlike: Callable[[np.ndarray], float]
    ) -> None:
        """Record each draw's ln posterior and ln L.

        A correlated model's chain does not know its ln L. Then up to 64 draws are evaluated, and the rest get
        -inf.
        """
        known = self._draws.rows[..., -1].copy()
        if len(unknown := np.argwhere(np.isnan(known))):
            known[np.isnan(known)] = -np.inf
            for place in map(tuple, unknown[:: -(-len(unknown) // _MOST_EVALUATED)]):
                known[place] = lnlike(self.samples[place])
        lnpost = known + np.reshape([lnprior(x) for x in np.concatenate(self.samples)], known.shape)
        self._draws = replace(self._draws, ln_densities=np.dstack([lnpost, known]))

    def _table(self) -> np.ndarray:
        """The draws with PTMCMCSampler's four last columns. Its two acceptance rates are left at zero."""
        table, densities = self._interleaved(), np.asarray(self._draws.ln_densities)
        if densities.shape[:2] != self.samples.shape[:2]:
            return table
        return np.column_stack([table, np.concatenate(densities.swapaxes(0, 1)), np.zeros((len(table), 2))])

    def _export(self, folder: Path) -> None:
        store.write_record(folder, self._record)
        store.export(folder, self._record, self.samples, self._table())

    def _save(self, folder: Path) -> None:
        """Write a posterior that no `run_posterior` made, so that `load` opens it."""
        store.write_arrays(folder / store.CHECKPOINT, {}, self._draws)
        self._export(folder)

    def to_core(self) -> Any:
        """A `la_forge.core.Core` of all chains, with no burn-in, and with a free spectrum's frequencies."""
        from la_forge.core import Core

        core = Core(chain=self._table(), params=list(self.param_names), burn=0)
        if len(self._record.frequencies) == 1:
            core.set_rn_freqs(*self._record.frequencies.values())
        return core

    def to_arviz(self) -> Any:
        """ArviZ's `InferenceData`, or from ArviZ 1 on its `DataTree`."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # ArviZ 0 announces ArviZ 1
            import arviz

        draws = dict(zip(self.param_names, np.moveaxis(self.samples, -1, 0), strict=True))
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=draws)
        return arviz.from_dict({"posterior": draws})

    def __repr__(self) -> str:
        names = self._record.common or self.param_names
        shown, ess, rhat = names[:_MOST_LINES], self.ess, self.rhat
        width = max(map(len, shown), default=0)
        lines = [f"{'':{width}} {'5%':>9} {'50%':>9} {'95%':>9} {'ESS':>7} {'R-hat':>6}"]
        for name in shown:
            values = " ".join(f"{value:9.5g}" for value in self.quantiles(name))
            lines.append(f"{name:{width}} {values} {ess[name]:7,.0f} {rhat[name]:6.3f}")
        if len(names) > len(shown):
            lines.append(f"and {len(names) - len(shown)} more")
        chains, draws, size = self.samples.shape
        return "\n".join([*lines, f"{chains} chains of {draws:,} draws, {size} parameters. {self._verdict}"])
