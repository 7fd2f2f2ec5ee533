"""A search for new physics with PTArcade's enterprise mode, on combined pulsars.

    python ptarcade_search.py psrs/ search/ STEPS

psrs/ is what `franken combine` wrote. This writes PTArcade's four input files in the new folder search/, and
runs `ptarcade` there if it is on the PATH. The files need no enterprise_franken, so PTArcade can have an
environment of its own.

PTArcade builds its own noise model: white and red noise, and DM noise unless every pulsar has `dmx`. It has
none of the chromatic, band or solar-wind terms of the EPTA's and the PPTA's published models.
"""

import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import enterprise_franken as ef

MODEL = '''\
"""A background whose energy density h² Ω is a power law."""

from ptarcade.models_utils import prior

name = "power_law"
smbhb = False
parameters = {"log10_omega": prior("Uniform", -12, -4), "tilt": prior("Uniform", -1, 4)}


def spectrum(f, log10_omega, tilt):
    return 10**log10_omega * (f / 1e-8) ** tilt
'''

# PTArcade wants the three keys of pta_data in this order.
CONFIG = """\
pta_data = {{"psrs_data": "pulsars.pkl", "noise_data": "noise.json", "emp_dist": None}}
mode = "enterprise"
N_samples = {steps}
out_dir = "chains"
gwb_components = 14
corr = False
bhb_th_prior = False
"""

KEPT = ["name", "toas", "stoas", "residuals", "toaerrs", "freqs", "backend_flags", "Mmat", "fitpars"]
KEPT += ["pos", "pos_t", "theta", "phi", "pdist", "planetssb", "sunssb"]


def has_dmx(psr):
    """Whether every TOA lies in a DMX window that the timing model fits."""
    return psr.Mmat[:, np.array(["DMX_" in name for name in psr.fitpars])].any(axis=1).all()


source, folder, steps = sys.argv[1], Path(sys.argv[2]), int(sys.argv[3])
psrs = ef.load(source)

# PTArcade leaves out DM noise if the pulsars have an attribute `dmx`, even one that is None. Every enterprise
# pulsar has it, and EPTA or PPTA data would then pass their DM variations off as a background.
kept = [*KEPT, "dmx"] if all(map(has_dmx, psrs)) else KEPT
plain = [SimpleNamespace(flags=dict(psr.flags), **{key: getattr(psr, key) for key in kept}) for psr in psrs]
noise = ef.merged_noisedict(psrs)

folder.mkdir(parents=True)
(folder / "pulsars.pkl").write_bytes(pickle.dumps(plain))
(folder / "noise.json").write_text(json.dumps(noise))
(folder / "model.py").write_text(MODEL, encoding="utf-8")
(folder / "config.py").write_text(CONFIG.format(steps=steps))

command = ["ptarcade", "-m", "model.py", "-c", "config.py"]
if shutil.which("ptarcade"):
    subprocess.run(command, cwd=folder, check=True)
else:
    print(f"PTArcade is not on the PATH. In {folder}, run: {' '.join(command)}")
