"""Likelihoods from stock enterprise, and pulsar files written without enterprise_franken."""

import json

import h5py
import numpy as np
from enterprise.signals import gp_signals, parameter, selections, signal_base, white_signals
from pyarrow import feather


def white_lnlikelihood(psr, noise, *, equad="t2", ecorr=True):
    """Return the log-likelihood with fixed white noise and the timing model only."""
    backend = selections.Selection(selections.by_backend)
    fixed = parameter.Constant
    model = gp_signals.MarginalizingTimingModel(use_svd=True)
    if equad == "t2":
        model += white_signals.MeasurementNoise(efac=fixed(), log10_t2equad=fixed(), selection=backend)
    else:
        model += white_signals.MeasurementNoise(efac=fixed(), selection=backend)
        model += white_signals.TNEquadNoise(log10_tnequad=fixed(), selection=backend)
    if ecorr:
        nanograv = selections.Selection(selections.nanograv_backends)
        model += white_signals.EcorrKernelNoise(log10_ecorr=fixed(), selection=nanograv)
    pta = signal_base.PTA([model(psr)])
    pta.set_default_params(noise)
    return pta.get_lnlikelihood({})


def write_discovery_feather(psr, path, noisedict=None):
    """Write a feather without the entries that discovery's lack."""
    psr.to_feather(str(path))
    table = feather.read_table(path).drop_columns(["telescope"])
    metadata = json.loads(table.schema.metadata[b"json"])
    kept = {key: metadata[key] for key in ("name", "dm", "pdist", "pos", "phi", "theta")}
    kept["noisedict"] = metadata.get("noisedict", {}) if noisedict is None else noisedict
    feather.write_feather(table.replace_schema_metadata({"json": json.dumps(kept)}), path)
    return path


def write_hdf5(psr, path):
    """Write NANOGrav's derivative-file format."""
    entries = {
        "Name": np.array([psr.name], dtype="S"),
        "RAJ": psr.phi,
        "DECJ": psr._decj,
        "DM": psr.dm,
        "TOAs in seconds": psr._toas,
        "Raw TOAs in seconds": psr._stoas,
        "Residuals": psr._residuals,
        "TOA uncertainties": psr._toaerrs,
        "Radio frequencies": psr._ssbfreqs,
        "Design matrix": psr._designmatrix,
        "Fit parameters": np.array(psr.fitpars, dtype="S"),
        "Telescope names": psr._telescope.astype("S"),
        "Pulsar sky position": psr.pos,
        "Pulsar sky position as a function of time": psr._pos_t,
        "Planet positions": psr._planetssb,
        "Sun positions": psr._sunssb,
    }
    entries |= {f"Flags/{name}": values.astype("S") for name, values in psr._flags.items()}
    with h5py.File(path, "w") as file:
        for name, values in entries.items():
            file[name] = values
        file.create_group("DMX/DMX_0001").attrs.update({"DMX": 0.01, "fit": True})
    return path
