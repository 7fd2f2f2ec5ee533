"""The likelihood and the sampler, against enterprise (tm_marg=True) and discovery in the same run.

    python benchmarks/likelihood.py psrs/

psrs/ is what `franken combine` wrote. The models are the stock `model_2a` and `model_3a` with 30
red-noise and 14 common frequencies, at draws from the prior. discovery is timed if it can be imported;
its HD model takes minutes to compile, and the run then peaks above 10 GB.
"""

import argparse
import contextlib
import importlib
import io
import logging
import os
import sys
import tempfile
import time
import warnings
from unittest import mock

import jax
import numpy as np
from enterprise_extensions import model_utils, models
from enterprise_extensions.sampler import setup_sampler

from enterprise_franken import accelerate, fit_map, load, merged_noisedict

ROUNDS = 5


def draws(pta, count):
    return np.column_stack([[p.sample() for _ in range(count)] for p in pta.params])


def one_pulsar_new(pta, points):
    """Each point is the one before it, with the next pulsar's parameters drawn anew."""
    owners = np.array([name.split("_")[0] for name in pta.param_names])
    walk = points.copy()
    for i in range(1, len(walk)):
        walk[i] = np.where(owners == pta.pulsars[i % len(pta.pulsars)], points[i], walk[i - 1])
    return walk


def seconds(function, *args):
    start = time.perf_counter()
    function(*args)
    return time.perf_counter() - start


def compare(work, points, contenders, budget):
    """Print each contender's mean time a call: the median over rounds, in which they take turns."""
    means = {name: [] for name in contenders}
    for round_ in range(ROUNDS + 1):  # the first round only warms up
        for name, function in contenders.items():
            time.sleep(0.3)  # until the previous contender's threads have stopped spinning
            first, *rest = np.roll(points, -round_ * 37, axis=0)
            function(first)
            start, calls = time.perf_counter(), 0
            while calls < len(rest) and (calls < 5 or time.perf_counter() - start < budget):
                function(rest[calls])
                calls += 1
            means[name].append((time.perf_counter() - start) / calls)
    report(work, {name: np.median(values[1:]) for name, values in means.items()})


def report(work, times):
    ours = times.pop("franken")
    peers = "".join(f"  {name} {1e3 * t:9.3f} ms ({t / ours:.1f}x)" for name, t in times.items())
    print(f"{work:38}{1e3 * ours:9.3f} ms{peers}", flush=True)


def step_time(pta, start, steps):
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        sampler = setup_sampler(pta, outdir=folder)
        sampler.stream = np.random.default_rng(0)
        np.random.seed(0)
        begin = time.perf_counter()
        sampler.sample(start, steps, SCAMweight=30, AMweight=15, DEweight=50)
        return (time.perf_counter() - begin) / steps


def discovery_likelihood(psrs, noise, names, correlated):
    try:
        import discovery as ds
    except ImportError:
        return {}
    span = model_utils.get_tspan(psrs)

    def white(psr):
        parts = [psr.residuals, ds.makenoise_measurement(psr, noise), ds.makegp_timing(psr, svd=True)]
        with_ecorr = np.isin(
            psr.backend_flags,
            [k[len(psr.name) + 1 : -12] for k in noise if k.startswith(psr.name) and k.endswith("_ecorr")],
        )
        if with_ecorr.any():
            backends = np.where(with_ecorr, psr.backend_flags, "")
            parts.append(ds.makegp_ecorr(psr, noise, enterprise=True, selection=lambda _: backends))
        return ds.PulsarLikelihood(parts)

    if correlated:
        red = ds.makecommongp_fourier(psrs, ds.powerlaw, 30, T=span, name="red_noise")
        background = ds.makegp_fourier_global(psrs, ds.powerlaw, ds.hd_orf, 14, T=span, name="gw")
    else:
        common = ["crn_log10_A", "crn_gamma"]
        red = ds.makecommongp_fourier(
            psrs, ds.makepowerlaw_crn(14), 30, T=span, common=common, name="red_noise"
        )
        background, names = None, [name.replace("gw_", "crn_") for name in names]
    lnlike = ds.ArrayLikelihood([white(psr) for psr in psrs], commongp=red, globalgp=background).logL
    jitted = jax.jit(lambda x: lnlike(dict(zip(names, x, strict=True))))
    return {"discovery": lambda x: float(jitted(x))}


def released_likelihood(folder, stock):
    """The likelihood of the copy of this package in `folder`, which is imported beside the present one."""
    if not folder:
        return {}
    ours = {name: sys.modules.pop(name) for name in list(sys.modules) if "enterprise_franken" in name}
    with mock.patch.object(sys, "path", [folder, *sys.path]):
        package = importlib.import_module("enterprise_franken")
        assert package.__file__.startswith(folder), f"{folder} has no enterprise_franken"
        found = {package.__version__: package.accelerate(stock).get_lnlikelihood}
    for name in [name for name in sys.modules if "enterprise_franken" in name]:
        del sys.modules[name]
    sys.modules.update(ours)
    return found


def array_model(label, psrs, args, start):
    noise, correlated = merged_noisedict(psrs), label == "HD"
    builder = models.model_3a if correlated else models.model_2a
    stock = builder(psrs, noisedict=noise, n_rnfreqs=30, n_gwbfreqs=14, tm_marg=True)
    points = draws(stock, 2000)
    begin = time.perf_counter()
    fast = accelerate(stock, device=args.device)
    fast.get_lnlikelihood(points[0])
    first = {"franken": time.perf_counter() - begin, "enterprise": seconds(stock.get_lnlikelihood, points[0])}
    report(f"{label}, time to the first value", first)

    contenders = {"franken": fast.get_lnlikelihood, "enterprise": stock.get_lnlikelihood}
    early = {name: np.median([seconds(call, x) for x in points[1:21]]) for name, call in contenders.items()}
    report(f"{label}, median of the next 20 calls", early)
    contenders |= discovery_likelihood(psrs, noise, stock.param_names, correlated)
    contenders |= released_likelihood(args.peer, stock)
    compare(f"{label}, all parameters new", points, contenders, args.seconds)
    compare(f"{label}, one pulsar's new", one_pulsar_new(stock, points), contenders, args.seconds)
    if start is None:
        compare("Prior", points, {"franken": fast.get_lnprior, "enterprise": stock.get_lnprior}, 0.1)
        # Near the posterior, where a real run spends its time.
        start = np.array(list(fit_map(fast, red_noise_penalty=2.0, restarts=0).params.values()))
    length = 100 if correlated else 1000
    rounds = [(step_time(fast, start, length), step_time(stock, start, length)) for _ in range(3)]
    steps = dict(zip(("franken", "enterprise"), np.median(rounds, axis=0), strict=True))
    report(f"{label}, one stock PTMCMC step", steps)
    return start


def single_pulsar(psr, args):
    stock = models.model_singlepsr_noise(psr, white_vary=True, tm_marg=True)
    contenders = {"franken": accelerate(stock, device=args.device).get_lnlikelihood}
    contenders["enterprise"] = stock.get_lnlikelihood
    compare(f"{psr.name}, {len(stock.params)} parameters new", draws(stock, 500), contenders, args.seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("pulsars", nargs="+")
    parser.add_argument("--single", default="J1022+1001", help="the pulsar of the single-pulsar model")
    parser.add_argument("--device", help="cpu or cuda; the default is JAX's")
    parser.add_argument("--peer", type=os.path.abspath, help="a checkout of an earlier release, to time too")
    parser.add_argument("--seconds", type=float, default=1.0, help="for each contender in each round")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    np.random.seed(0)

    psrs = load(args.pulsars)
    print(
        f"{len(psrs)} pulsars, {sum(len(psr.toas) for psr in psrs):,} TOAs, on {jax.devices(args.device)[0]}"
    )
    single_pulsar(next((psr for psr in psrs if psr.name == args.single), psrs[0]), args)
    start = array_model("CURN", psrs, args, None)
    array_model("HD", psrs, args, start)


if __name__ == "__main__":
    main()
