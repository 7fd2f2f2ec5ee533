"""A plain enterprise search for a common red process, on combined data.

The only change from a one-PTA script is the line that says FrankenPulsar where it said Pulsar.
accelerated_search.py is the same script on the JAX backend.

    python enterprise_search.py NOISE.json CHAINS/ STEPS a1.feather,a2.feather b1.feather ...

Commas join the files of one pulsar. NOISE.json has the white noise of all their backends.
"""

import json
import sys
from pathlib import Path

import numpy as np
from enterprise_extensions import models, sampler

from enterprise_franken import FrankenPulsar

noise_file, chains, steps, *pulsar_files = sys.argv[1:]

psrs = [FrankenPulsar(*files.split(",")) for files in pulsar_files]
noisedict = json.loads(Path(noise_file).read_text())

pta = models.model_2a(psrs, noisedict=noisedict, n_gwbfreqs=14, gamma_common=13 / 3, tm_marg=True)

start = np.hstack([param.sample() for param in pta.params])
sampler.setup_sampler(pta, outdir=chains).sample(start, int(steps))
