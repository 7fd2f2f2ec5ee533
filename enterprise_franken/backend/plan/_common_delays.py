"""A delay whose parameters the pulsars share, as fixed columns B and coefficients c(x): d(x) = B c(x).

BayesEphem is linear in its parameters, so B holds its slopes. For any other delay, B is the leading singular
vectors of many waveforms from the prior: a reduced basis (Field et al. 2011, Phys. Rev. Lett. 106, 221102).
A sinusoid needs two columns, and two more for each 1 / T by which its frequency may vary.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken.backend.describe import UnsupportedModel
from enterprise_franken.backend.kernels import Array, for_rows, namespace
from enterprise_franken.backend.plan._delays import FreeDelay
from enterprise_franken.backend.plan._formula import Context

MOST_COLUMNS = 100
_FITTED, _TESTED = 300, 100
# Relative tolerances: the smallest singular value that is kept, and the largest error of the basis for
# a test waveform from the prior and for a waveform that the sampler asks for.
_KEPT, _TESTED_ERROR, _ANY_ERROR = 1e-10, 1e-6, 1e-3


class _Projected:
    """Projects one pulsar's waveform on its reduced basis, whose columns are orthogonal with an rms of 1."""

    def __init__(self, delay: FreeDelay, basis: np.ndarray, context: Context) -> None:
        self._delay, self._basis, self._middle = delay, basis, context.probes[0]
        self._known = lru_cache(maxsize=256)(self._checked)  # A chain asks for its own point many times.

    def _checked(self, values: bytes) -> np.ndarray:
        x = self._middle.copy()
        x[self._delay.indices] = np.frombuffer(values)
        wave = self._delay(x)
        coefficients = wave @ self._basis / len(wave)
        if np.linalg.norm(wave - self._basis @ coefficients) > _ANY_ERROR * np.linalg.norm(wave):
            raise FrankenError(
                f"At {x[self._delay.indices]}, {self._delay.what} has a shape unlike any that "
                f"{_FITTED + _TESTED} draws from its prior had. Sample a narrower range of it at a time."
            )
        return coefficients

    def at(self, x: Array) -> Array:
        if x.ndim > 1:
            return for_rows(self.at, x)
        if isinstance(x, np.ndarray):
            return self._known(x[self._delay.indices].tobytes())
        return self._delay.in_jax(x) @ self._basis / len(self._basis)


@dataclass(frozen=True)
class CommonDelay:
    """A delay B c(x) whose parameters the pulsars share, with each pulsar's basis B."""

    signal_id: str
    size: int  # m, the number of columns
    waveforms: dict[str, FreeDelay]  # by pulsar
    bases: dict[str, np.ndarray]  # (TOAs, m)
    scales: np.ndarray | None  # of a linear delay, for which c = scales * x[indices] in every pulsar
    projected: list[_Projected | None]  # of any other, for each pulsar of the array
    weight: float = 1.0

    @property
    def indices(self) -> np.ndarray:
        return np.unique(np.concatenate([each.indices for each in self.waveforms.values()]))

    def at(self, x: Array) -> Array:
        """c at each of a stack of points, (..., pulsars or 1, m)."""
        if self.scales is not None:
            return self.weight * self.scales * x[..., None, next(iter(self.waveforms.values())).indices]
        blank = np.zeros((*x.shape[:-1], self.size))
        return self.weight * namespace(x).stack([p.at(x) if p else blank for p in self.projected], axis=-2)


@np.errstate(all="ignore")
def _reduced_basis(delay: FreeDelay, points: np.ndarray) -> np.ndarray:
    waves = np.array([delay(x) for x in points])
    waves = np.nan_to_num(waves / np.linalg.norm(waves, axis=1, keepdims=True), posinf=0, neginf=0)
    _, sizes, vectors = np.linalg.svd(waves[:_FITTED], full_matrices=False)
    basis, tested = vectors[sizes > _KEPT * sizes[0]][:MOST_COLUMNS].T, waves[_FITTED:]
    if np.linalg.norm(tested - tested @ basis @ basis.T, axis=1).max() > _TESTED_ERROR:
        raise UnsupportedModel(
            f"the pulsars share {delay.what}, whose prior has more than {MOST_COLUMNS} distinct waveforms"
        )
    return basis * np.sqrt(len(basis))


def common_delay(waveforms: Mapping[str, FreeDelay], pulsars: Sequence[str], context: Context) -> CommonDelay:
    """Find a shared delay's bases. `waveforms` is by pulsar, and `pulsars` names all those of the array."""
    first, own = next(iter(waveforms.values())), dict(waveforms)
    slopes = {
        name: each.linear.slopes
        for name, each in own.items()
        if each.linear and not each.linear.base.any() and np.array_equal(each.indices, first.indices)
    }
    if len(slopes) == len(own):
        scales = np.max([abs(each).max(axis=0) for each in slopes.values()], axis=0)
        bases = {name: each / scales for name, each in slopes.items()}
        return CommonDelay(first.signal_id, len(scales), own, bases, scales, [])
    points = context.draw(_FITTED + _TESTED)
    bases = {name: _reduced_basis(each, points) for name, each in own.items()}
    size = max(basis.shape[1] for basis in bases.values())
    bases = {name: np.pad(basis, ((0, 0), (0, size - basis.shape[1]))) for name, basis in bases.items()}
    projected = [_Projected(own[name], bases[name], context) if name in own else None for name in pulsars]
    return CommonDelay(first.signal_id, size, own, bases, None, projected)
