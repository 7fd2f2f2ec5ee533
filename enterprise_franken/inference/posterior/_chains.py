"""Keep the chains on their device, shared between MPI ranks and a CPU's cores."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken.backend.runtime import in_parallel, on_cpu, workers
from enterprise_franken.inference._random import seeded_globally
from enterprise_franken.inference.posterior.sweep import Chain, Kernel, Model, compiled_sweep
from enterprise_franken.inference.posterior.target import Cache, Density, Target

_START_ATTEMPTS = 200


class Positions(NamedTuple):
    """Where the chains are. Every array has a row for each chain."""

    z: np.ndarray
    coefficients: list[np.ndarray]
    jumps: list[np.ndarray]


class Chains:
    """Every rank calls each method, and gets the results of all chains."""

    def __init__(self, target: Target, count: int, seed: int, device: Any, comm: Any) -> None:
        self._target, self._count, self._seed, self._device, self._comm = target, count, seed, device, comm
        self._model = self._put(Model(target.likelihood, target.coordinates))
        self._sweep = compiled_sweep(on_cpu(device), target)
        shares = np.array_split(np.arange(count), comm.Get_size())
        own = shares[comm.Get_rank()]
        # A CPU runs one chain a core, each skipping the pulsars at rest; a GPU runs all as one batch.
        self._batches = list(own[:, None]) if on_cpu(device) or not len(own) else [own]
        keys = np.random.SeedSequence(seed, spawn_key=(0,)).generate_state(2 * count).reshape(count, 2)
        self._keys = [
            jax.random.wrap_key_data(self._put(keys[rows]), impl="threefry2x32") for rows in self._batches
        ]
        self._states: list[Chain] = []

    def _put(self, tree: Any) -> Any:
        return jax.device_put(tree, self._device)

    def _gather(self, batches: list[Any]) -> Any:
        everyone = [batch for rank in self._comm.allgather(jax.device_get(batches)) for batch in rank]
        return jax.tree.map(lambda *rows: np.concatenate(rows), *everyone)

    def blank(self, kernel: Kernel) -> Positions:
        """Zeros of the right shapes."""
        shared = self._target.likelihood.shared
        return Positions(
            np.zeros((self._count, len(self._target.common))),
            [np.zeros((self._count, *process.columns.shape)) for process in shared],
            [np.zeros((self._count, 2, 2, len(move.rate))) for move in kernel.moves],
        )

    def disperse(
        self, density: Density, kernel: Kernel, draw: Callable[[], np.ndarray] | None = None
    ) -> None:
        """Draw, by default from the prior, a start for each chain at which the posterior is not zero."""
        z, coefficients, jumps = self.blank(kernel)
        failed = np.ones(z.shape, dtype=bool)
        with seeded_globally(np.random.SeedSequence(self._seed, spawn_key=(1,))):
            for _ in range(_START_ATTEMPTS):
                draws = np.array([(draw or density.draw_prior)() for _ in z])
                z = np.where(failed, self._target.coordinates.position(draws), z)
                self.place(Positions(z, coefficients, jumps), kernel)
                lnlike, lnprior = self._gather([(each.cache.lnlike, each.lnprior) for each in self._states])
                zero = ~np.isfinite(lnprior + np.pad(lnlike, ((0, 0), (0, 1))))
                if not zero.any():
                    return
                zero[:, -1] = zero.any(axis=1)
                failed = zero[:, self._target.coordinates.owner[: z.shape[1]]]
        raise FrankenError(
            f"The likelihood is zero at all of {_START_ATTEMPTS} prior draws. Check the model."
        )

    def place(self, positions: Positions, kernel: Kernel) -> None:
        """`kernel` gives the shapes alone, so that the sweep is compiled once."""
        self._states, units = [], self._target.likelihood.units
        idle = self._put(kernel._replace(rounds=np.int64(0)))  # type: ignore[arg-type]
        for rows, keys in zip(self._batches, self._keys, strict=True):
            z, coefficients, jumps = jax.tree.map(lambda table, rows=rows: table[rows], positions)
            unknown: Any = np.full((len(rows), units + 1), -np.inf)
            chain = self._put(Chain(z, coefficients, Cache(unknown[:, 1:]), unknown, jumps))
            self._states.append(jax.block_until_ready(self._sweep(self._model, idle, chain, keys, 0)[0]))

    def positions(self) -> Positions:
        return Positions(*self._gather([(each.z, each.coefficients, each.jumps) for each in self._states]))

    def forget_jumps(self) -> None:
        self._states = [
            each._replace(jumps=self._put([np.zeros(table.shape) for table in each.jumps]))
            for each in self._states
        ]

    def advance(self, kernel: Kernel, first: int, betas: np.ndarray) -> np.ndarray:
        """Make a sweep for each power of the likelihood. Return (chains, sweeps, parameters + 1)."""
        kernel = self._put(kernel)
        kernels = {beta: kernel._replace(beta=self._put(beta)) for beta in np.unique(betas)}
        rows: list[Any] = [None] * len(self._batches)
        waiting = iter(range(len(self._batches)))

        def run(batch: int) -> None:
            taken = []
            for number, beta in enumerate(betas, start=first):
                self._states[batch], row = self._sweep(
                    self._model, kernels[beta], self._states[batch], self._keys[batch], number
                )
                taken.append(row)
            rows[batch] = np.stack(jax.device_get(taken), axis=1)

        def work() -> None:
            for batch in waiting:
                run(batch)

        in_parallel([work] * min(workers(), len(self._batches)))
        return self._gather(rows)
