"""Sample a common red process with NumPyro's NUTS, on the gradient of `lnlikelihood_jax`.

    python numpyro_nuts.py [DRAWS]

It needs `pip install numpyro` and no data: it simulates and combines three small PTAs.
"""

import sys

import jax
import numpy as np
import numpyro
from numpyro.distributions import Uniform
from numpyro.infer import MCMC, NUTS

from enterprise_franken import combine, models, simulate

draws = int(sys.argv[1]) if len(sys.argv) > 1 else 500

simulation = simulate(n_pulsars=5, years=10, cadence=18, gw_log10_A=-14.0, red_log10_A=None, seed=1)
pta = models.curn(combine(simulation.releases), n_gwbfreqs=10, red_noise=False)

# Every parameter of this model is one number with a uniform prior.
lower, upper = np.array([[p.prior.func_kwargs[end] for p in pta.params] for end in ("pmin", "pmax")])


def model():
    x = numpyro.sample("x", Uniform(lower, upper))
    numpyro.factor("likelihood", pta.lnlikelihood_jax(x))


mcmc = MCMC(NUTS(model), num_warmup=draws, num_samples=draws, progress_bar=sys.stderr.isatty())
mcmc.run(jax.random.key(0))

samples = dict(zip(pta.param_names, np.asarray(mcmc.get_samples()["x"]).T, strict=True))
amplitude = samples["gw_log10_A"]
injected = simulation.injected["gw_log10_A"]
print(f"gw_log10_A = {amplitude.mean():.2f} +/- {amplitude.std():.2f} (injected: {injected})")
