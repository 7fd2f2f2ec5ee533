"""Markov-chain moves, their tuning, and the course of a run. Start at `Run`.

Each move is a file with a `step`, in the manner of BlackJAX. A step takes a batch of chains. Like the
backend's kernels, it computes with NumPy and LAPACK on a CPU, and is compiled by JAX for any other device.
"""

from enterprise_franken.inference.mcmc import _coefficients as coefficients
from enterprise_franken.inference.mcmc import _ensemble as ensemble
from enterprise_franken.inference.mcmc import _stored_draw as stored_draw
from enterprise_franken.inference.mcmc._blocks import TuningData, metropolis, parameter_groups
from enterprise_franken.inference.mcmc._coordinates import Coordinates
from enterprise_franken.inference.mcmc._device import Compiler
from enterprise_franken.inference.mcmc._mixture import Mixture, fit_mixture
from enterprise_franken.inference.mcmc._run import Run, Sampler, State, Sweep, Swept
from enterprise_franken.inference.mcmc._scan import NarrowSignal, narrow_signals
from enterprise_franken.inference.mcmc._state import ParameterBlock, Point, Random

__all__ = [
    "Compiler",
    "Coordinates",
    "Mixture",
    "NarrowSignal",
    "ParameterBlock",
    "Point",
    "Random",
    "Run",
    "Sampler",
    "State",
    "Sweep",
    "Swept",
    "TuningData",
    "coefficients",
    "ensemble",
    "fit_mixture",
    "metropolis",
    "narrow_signals",
    "parameter_groups",
    "stored_draw",
]
