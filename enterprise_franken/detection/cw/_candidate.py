"""The posterior of the best candidate, and its Bayes factor where the scan's is too noisy."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from enterprise_franken.backend.kernels import CORNER
from enterprise_franken.backend.plan import listed
from enterprise_franken.backend.runtime import on_cpu
from enterprise_franken.detection.cw._chains import Chains, NoiseTables, Proposals
from enterprise_franken.detection.cw._jumps import Jumps
from enterprise_franken.detection.cw._products import PulsarsOnBasis
from enterprise_franken.detection.cw._source import SOURCE, STRAIN, Box, SourcePrior
from enterprise_franken.detection.cw._space import SearchSpace
from enterprise_franken.detection.cw._sweep import Sweep
from enterprise_franken.inference import Draws, Posterior, Record, WorkerPool, diagnose, software
from enterprise_franken.inference.mcmc import Compiler, fit_mixture
from enterprise_franken.inference.noise import StoredNoise

CHAINS, ESS, LARGEST_RHAT = 8, 200, 1.05
# With more pulsars than this, half of the chains go to a second core. With fewer, Python's own time is most.
_FEW_PULSARS = 20
# In blocks of sweeps: the warm-up, and the most after it.
_BLOCK, _WARM_UP, _MOST_BLOCKS = 50, 6, 100
# The proposals are fitted again after so many of those, to at most this many draws.
_REFITS, _MOST_FITTED = (2, 4, 8, 16, 32), 2000
# With more numbers than this in the pulsars' matrices, the noise steps once in every few sweeps.
_COSTLY_NOISE, _ROUNDS = 2e5, 3
# As many noise draws of each pulsar as fit in this many bytes, within these bounds.
_TABLE_BYTES, _NOISE_DRAWS = 5e8, (48, 1000)
# A pulsar whose chains keep to fewer noise draws than this has too few that suit the binary.
_FEWEST_USED = 4
# The noise of this many pulsars, those in which the binary is loudest, jumps together with it.
_LEADING = 4


def _noise_tables(
    pulsars: PulsarsOnBasis, noise: Mapping[str, StoredNoise], space: SearchSpace, pool: WorkerPool
) -> tuple[NoiseTables, np.ndarray]:
    """Return evenly thinned noise draws on the smallest basis that the space allows, and its nodes."""
    basis = pulsars.basis.up_to(pulsars.reach(space.highest, space.span))
    change, size = np.pad(basis.at(pulsars.basis.nodes), ((0, 1), (0, 1))), len(basis.nodes)
    change[-1, -1] = 1
    count = int(np.clip(_TABLE_BYTES / (8 * len(pulsars.names) * size**2), *_NOISE_DRAWS))

    def tabulate(number: int) -> tuple[np.ndarray, np.ndarray]:
        stored, likelihood = noise[pulsars.names[number]], pulsars.likelihoods[number]
        rows = np.concatenate(stored.state.rows)
        rows = rows[np.linspace(0, len(rows) - 1, count if len(likelihood.indices) else 1).astype(int)]
        found = [likelihood.on_common(likelihood.vector(row[:-2])) for row in rows]
        grams = np.array([change[:-1, :-1].T @ each.gram[:-1] @ change for each in found])
        return grams, np.array([each.constant for each in found]) - rows[:, -1]

    grams = np.empty((len(pulsars.names), count, size, size + 1))
    ln_weights = np.empty((len(pulsars.names), count))
    for some in np.array_split(np.arange(len(grams)), -(-len(grams) // 16)):
        for number, table in zip(some, pool.map(tabulate, some, grams[some].size * size * 20), strict=True):
            grams[number], ln_weights[number] = table[0], table[1] - table[1].max()
    fourier = basis.fourier(pulsars.background.frequencies)
    on_fourier = np.pad(
        [fourier.T @ own[..., :-1] @ fourier for own in grams], ((0, 0), (0, 0), (0, 1), (0, 1))
    )
    on_fourier[..., -1, -1] = CORNER
    return NoiseTables(grams, on_fourier, ln_weights, fourier), basis.nodes


class Candidate:
    """Markov chains for one binary within `space`.

    Attributes:
        state: All that a run needs to go on, as arrays. `draws_*` are (chains, draws, ...) since the warm-up.
    """

    def __init__(
        self,
        pulsars: PulsarsOnBasis,
        noise: Mapping[str, StoredNoise],
        space: SearchSpace,
        seed: int,
        pool: WorkerPool,
    ) -> None:
        self._pulsars, self._seed, self._pool = pulsars, seed, pool
        self._noise, nodes = _noise_tables(pulsars, noise, space, pool)
        self.prior = SourcePrior(space, nodes, pulsars.positions, pulsars.distances)
        self._compiler = None if on_cpu(pool.device) else Compiler(pool.device)
        self.state: dict[str, np.ndarray] = {}
        self._fitted_last: tuple[Any, Any] = None, None

    def start(self, sources: np.ndarray, backgrounds: np.ndarray) -> None:
        """From the scan's likeliest binaries, the best first, and draws of the model with no binary."""
        rng, (count, draws) = np.random.default_rng([self._seed, 0]), self._noise.ln_weights.shape
        coordinates, shape = self._pulsars.background.coordinates, (CHAINS, count)
        sources = self.prior.coordinates(sources)
        positions = coordinates.position(backgrounds[:, coordinates.indices])
        chains = Chains(
            np.resize(sources, (CHAINS, len(SOURCE))),
            rng.standard_normal(shape),
            2 * np.pi * rng.random(shape),
            rng.integers(draws, size=shape),
            rng.choice(positions, CHAINS),
            np.zeros((CHAINS, 1, count, self._noise.fourier.shape[1])),
        )
        self.state = chains._asdict() | {
            "blocks": np.array(0),
            "starts": sources,
            "sources": rng.choice(sources, 200),
            "positions": rng.choice(positions, 200),
            "resolved": np.zeros(count),
            "leading": np.zeros(0, dtype=int),
        }

    def _proposals(self, is_boxed: bool) -> Proposals:
        sources, positions, free = self.state["sources"], self.state["positions"], self.prior.free
        resolved, leading = self.state["resolved"], self.state["leading"][: 0 if is_boxed else None]
        if (key := (sources.tobytes(), positions.tobytes(), is_boxed)) == self._fitted_last[0]:
            return self._fitted_last[1]._replace(resolved=resolved, leading=leading)
        rng = np.random.default_rng([self._seed, 4])
        proposals = Proposals(
            sources,
            positions,
            resolved,
            leading,
            free & (np.arange(len(SOURCE)) != STRAIN) if is_boxed else free,
            None if is_boxed else Jumps.fitted(sources, self.state["starts"], free, rng),
            fit_mixture(positions, positions, np.zeros(0), rng) if positions.size else None,
        )
        self._fitted_last = key, proposals
        return proposals

    @property
    def chains(self) -> Chains:
        return Chains(*(self.state[name] for name in Chains._fields))

    def sweep(
        self,
        chains: Chains,
        count: int,
        key: tuple[int, ...],
        box: Box | None = None,
        prior: SourcePrior | None = None,
    ) -> dict[str, Any]:
        """Return each array of `Chains` but ξ after every sweep, the sweep's other results, and `last`.

        With a `box`, the sources stay within it, and keep their strains. `prior` replaces the chains' own.
        """
        self._pool.check()
        rounds = _ROUNDS if self._noise.grams[:, 0].size > _COSTLY_NOISE and not self._compiler else 1
        sweep: Callable[..., Any] = Sweep(
            prior or self.prior,
            self._pulsars.background,
            self._noise,
            self._proposals(bool(box)),
            box or Box(),
            rounds,
        )
        halved = len(self._pulsars.names) > _FEW_PULSARS and not self._compiler
        batches, size = np.arange(CHAINS).reshape(1 + halved, -1), len(Chains._fields)
        if self._compiler:
            sweep = self._compiler.sweep(sweep, *chains)

        @np.errstate(all="ignore")
        def advance(batch: np.ndarray) -> list[Any]:
            rng = np.random.default_rng([self._seed, *key, batch[0]])
            now = [e[batch] for e in chains]
            taken = []
            for _ in range(-(-count // rounds)):
                now = sweep(rng, *now[:size])
                taken.append(now[size:])
            return [*now[:size], *(np.hstack(each)[:, -count:] for each in zip(*taken, strict=True))]

        found = [
            np.concatenate(each)
            for each in zip(*self._pool.map(advance, list(batches), count * 2e8), strict=True)
        ]
        self._pool.count(count)
        names = [*Chains._fields[:-1], "ln_ratios", "with_data", "squares"]
        return {"last": Chains(*found[:size]), **dict(zip(names, found[size:], strict=True))}

    def _tuned(self, found: dict[str, Any], rng: np.random.Generator) -> dict[str, np.ndarray]:
        """New proposals from a block of the warm-up. A chain that is far behind the best takes its place."""
        scores = found["ln_ratios"][:, _BLOCK // 2 :].sum(axis=-1).mean(axis=1)
        good = np.flatnonzero(scores > scores.max() - max(10, 0.2 * scores.max()))
        rows = np.where(np.isin(np.arange(CHAINS), good), np.arange(CHAINS), rng.choice(good, CHAINS))
        chains = {name: each[rows] for name, each in found["last"]._asdict().items()}
        return chains | self._fitted(lambda name: found[name][good])

    def _fitted(self, draws_of: Callable[[str], np.ndarray]) -> dict[str, np.ndarray]:
        """What the proposals are made from. `draws_of` gives one of the sweeps' results by its name."""
        source, distances, position, squares = (
            np.concatenate(draws := draws_of(name))[:: -(-draws.shape[0] * draws.shape[1] // _MOST_FITTED)]
            for name in ("source", "distances", "position", "squares")
        )
        apart = np.median(self.prior.lowering(source, distances), axis=0) * self.prior.space.span > 0.5
        resolved = 1.0 * (apart & (np.median(squares, axis=0) > 8))
        has_noise = np.flatnonzero(np.ptp(self._noise.ln_weights, axis=1))
        leading = has_noise[np.argsort(-squares.mean(axis=0)[has_noise])[:_LEADING]]
        return {"sources": source, "positions": position, "resolved": resolved, "leading": leading}

    def converge(self, save: Callable[[], None]) -> None:
        """Sweep until the posterior has converged, or more sweeps would not help."""
        while not self._has_ended():
            block = int(self.state["blocks"])
            found = self.sweep(self.chains, _BLOCK, (1, block))
            if block < _WARM_UP:
                self._pool.say("the candidate's warm-up")
                new = self._tuned(found, np.random.default_rng([self._seed, 2, block]))
            else:
                new = found.pop("last")._asdict()
                for name, values in found.items():
                    new[f"draws_{name}"] = np.hstack([self.state.get(f"draws_{name}", values[:, :0]), values])
            self.state = self.state | new | {"blocks": np.array(block + 1)}
            if block + 1 - _WARM_UP in _REFITS:
                self.state |= self._fitted(lambda name: self.state[f"draws_{name}"])
            save()

    def _has_ended(self) -> bool:
        made = int(self.state["blocks"]) - _WARM_UP
        if made < 3 or made % (1 + made // 8):
            return made >= _MOST_BLOCKS
        names, samples = self._samples()
        found = diagnose(samples, names, ESS, LARGEST_RHAT)
        self._pool.say(f"the candidate's least ESS is {found.ess.min():.0f} of {ESS}")
        return found.converged or made >= _MOST_BLOCKS or bool(self.unsuited())

    def unsuited(self) -> list[str]:
        """The pulsars whose noise draws hardly suit the binary, as when a loud one passed for noise."""
        numbers = np.concatenate(self.state["draws_numbers"]).T
        used = [len(own) ** 2 / (np.bincount(own) ** 2).sum() for own in numbers]
        return [name for name, count in zip(self._pulsars.names, used, strict=True) if count < _FEWEST_USED]

    def delay(self, pulsar: str) -> Callable[[np.ndarray], np.ndarray]:
        """The binary's residuals in one pulsar as a function of its TOAs, at the likeliest draw."""
        own, prior, ratios = [self._pulsars.names.index(pulsar)], self.prior, self.state["draws_ln_ratios"]
        best = np.unravel_index(ratios.sum(axis=-1).argmax(), ratios.shape[:2])
        source, distances, phases = (self.state[f"draws_{name}"][best] for name in Chains._fields[:3])
        distances, phases = distances[own], phases[own]
        prior = replace(prior, positions=prior.positions[own], distances=prior.distances[:, own])
        middle = self._pulsars.basis.middle
        return lambda toas: np.asarray(
            prior.coefficients(source, phases)[0]
            @ replace(prior, nodes=toas - middle).templates(source, distances)[0]
        )

    def parameters(self) -> dict[str, np.ndarray]:
        """The draws of each of `SOURCE`, (chains, draws)."""
        return dict(
            zip(SOURCE, map(np.asarray, self.prior.parameters(self.state["draws_source"])), strict=True)
        )

    def shares_below(self, strain: float) -> np.ndarray:
        """The share of each chain's draws that are fainter than `strain`."""
        return np.asarray(np.mean(self.parameters()["log10_h"] < np.log10(strain), axis=1))

    def _samples(self) -> tuple[list[str], np.ndarray]:
        state, coordinates = self.state, self._pulsars.background.coordinates
        varies = dict(zip(SOURCE, np.ptp(self.prior.bounds, axis=0) > 0, strict=True))
        columns = {f"cw_{name}": values for name, values in self.parameters().items() if varies[name]}
        columns |= zip(
            coordinates.names,
            coordinates.parameters(state["draws_position"]).transpose(2, 0, 1),
            strict=True,
        )
        phases = self.prior.orbital_phases(state["draws_source"], state["draws_phases"])
        for number, name in enumerate(self._pulsars.names):
            columns |= {
                f"{name}_cw_p_dist": state["draws_distances"][..., number],
                f"{name}_cw_p_phase": phases[..., number],
            }
        return list(columns), np.dstack(list(columns.values()))

    def posterior(self, background: Record) -> Posterior:
        """Of the binary, the background and the pulsar terms. `background` is of the model with no binary."""
        (names, samples), pulsars = self._samples(), self._pulsars.names
        priors = [
            f"cw_{name}:Uniform(pmin={low!r}, pmax={high!r})"
            for name, (low, high), free in zip(
                SOURCE, self.prior.bounds.T.tolist(), self.prior.free, strict=True
            )
            if free
        ]
        priors += [text for text in background.priors if text.startswith("gw_")]
        for name in pulsars:
            priors += [
                f"{name}_cw_p_dist:Normal(mu=0, sigma=1)",
                f"{name}_cw_p_phase:Uniform(pmin=0, pmax={np.pi})",
            ]
        common = names[: -2 * len(pulsars)]
        record = Record(
            names, common, priors, pulsars, CHAINS, self._seed, ESS, [], [], "cw", software=software()
        )
        draws = Draws(
            np.dstack([samples, self.state["draws_ln_ratios"].sum(axis=-1)]),
            True,
            True,
            largest_rhat=LARGEST_RHAT,
        )
        if unsuited := self.unsuited():
            draws = replace(
                draws, fault=f"too few of the noise draws of {listed(unsuited, 3)} suit this binary"
            )
        return Posterior(record, draws)
