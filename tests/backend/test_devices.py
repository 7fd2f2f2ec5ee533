"""Where the work runs, on two virtual CPU devices, and that all of it lowers for CUDA."""

import os
import re
import subprocess
import sys
import sysconfig

import jax
import numpy as np
import pytest
from families import draw, family, fresh_value

from enterprise_franken import FrankenError, accelerate
from enterprise_franken.backend.evaluate import PureEvaluator
from enterprise_franken.backend.kernels import absorb_rows
from enterprise_franken.backend.runtime import workers

PLACEMENT = """
import cloudpickle as pickle, jax, pytest
from families import draw, family, fresh_value
from enterprise_franken import FrankenError, accelerate
from enterprise_franken.backend import compiled
from enterprise_franken.cli._device import on_device
from enterprise_franken.inference import Alone
from enterprise_franken.inference._density import density_of
from enterprise_franken.inference._pool import worker_pool
from enterprise_franken.inference.array._joint import JointSampler
from enterprise_franken.inference.mcmc import _run

stock, second = family("curn"), jax.devices()[1]
x = draw(stock, 0)
named = accelerate(stock, device="cpu:1")
for pta in (named, pickle.loads(pickle.dumps(named))):
    value = pta.lnlikelihood_jax(x)
    assert value.devices() == {second} and "JAX on cpu:1" in pta.backend_summary()
    assert float(value) == pytest.approx(fresh_value(stock, x), abs=1e-3)
assert accelerate(stock).lnlikelihood_jax(x).devices() == {jax.devices()[0]}
with on_device("cpu:1"):
    assert accelerate(stock).lnlikelihood_jax(x).devices() == {second}
used, get, _run.on_cpu = set(), jax.device_get, lambda _: False
jax.device_get = lambda found: used.update(*(each.devices() for each in jax.tree.leaves(found))) or get(found)
with worker_pool(Alone(), second) as pool:
    _run.Run(JointSampler(density_of(compiled(stock))), 2, 0, pool)
assert used == {second}
with pytest.raises(FrankenError, match="only cpu:0, cpu:1"):
    accelerate(stock, device="cpu:2")
"""


@pytest.mark.slow
def test_a_model_and_its_chains_stay_on_the_chosen_device():
    env = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run(
        [sys.executable, "-c", PLACEMENT], env=os.environ | env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def cuda_calls(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    return set(re.findall(r"custom_call @(\w+)", text))


@pytest.mark.parametrize("name", ["curn", "free white and hd"])
def test_a_batch_of_points_lowers_for_cuda(name):
    """With free white noise, that includes marginalising the timing model at each point."""
    fast = accelerate(family(name))
    calls = cuda_calls(jax.vmap(fast.lnlikelihood_jax), np.array([draw(fast, seed) for seed in range(3)]))
    assert calls and all(call.startswith(("cusolver", "cublas")) for call in calls)


def test_the_fixed_timing_model_is_marginalised_by_a_kernel_that_lowers_for_cuda(monkeypatch):
    assert cuda_calls(absorb_rows, np.zeros((32, 32)), np.zeros((2048, 32))) >= {"cusolver_geqrf_ffi"}
    monkeypatch.setattr("enterprise_franken.backend.plan._triangle.on_cpu", lambda _: False)
    stock = family("curn")
    x = draw(stock, 0)
    assert accelerate(stock).get_lnlikelihood(x) == pytest.approx(fresh_value(stock, x), abs=1e-3)


def test_a_device_that_disagrees_with_the_cpu_is_refused_on_first_use(monkeypatch):
    stock, real = family("curn"), PureEvaluator.__call__
    x = draw(stock, 0)
    monkeypatch.setattr("enterprise_franken.backend._model.on_cpu", lambda device: device is not None)
    monkeypatch.setattr("enterprise_franken.backend._model._trusted_devices", set())
    with monkeypatch.context() as faulty:
        faulty.setattr(PureEvaluator, "__call__", lambda self, x: real(self, x) + 0.1)
        with pytest.raises(FrankenError, match="where the CPU gives"):
            accelerate(stock).get_lnlikelihood(x)
    assert accelerate(stock).get_lnlikelihood(x) == pytest.approx(fresh_value(stock, x), abs=1e-3)


RANKS = """
import os, jax
from enterprise_franken.inference import world
comm = world()
found = comm.allgather((jax.numpy.zeros(1).device.id, os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"]))
assert found == [(0, "false"), (1, "false")], found
"""


@pytest.mark.slow
def test_each_mpi_rank_takes_its_own_device_and_no_more_memory_than_it_needs():
    launcher = [os.path.join(sysconfig.get_path("scripts"), "mpiexec"), "-n", "2"]
    env = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    subprocess.run([*launcher, sys.executable, "-c", RANKS], env=env, check=True, timeout=300)


def test_the_number_of_threads_can_be_set_where_blas_does_not_say(monkeypatch):
    monkeypatch.delenv("FRANKEN_THREADS", raising=False)
    monkeypatch.setattr("enterprise_franken.backend.runtime._threads._libraries", list)
    monkeypatch.setattr(os, "cpu_count", lambda: 6)
    assert workers() == 6
    monkeypatch.setenv("FRANKEN_THREADS", "3")
    assert workers() == 3
    monkeypatch.setenv("FRANKEN_THREADS", "all")
    with pytest.raises(FrankenError, match="FRANKEN_THREADS must be"):
        workers()
