"""What `backend/describe` assumes of enterprise. A failure here means that an upgrade changed it."""

import re
from pathlib import Path

import pytest
from families import draw, family

import enterprise_franken.backend
from enterprise_franken.backend.describe._classes import makers_of

PROCESS = "_keys _masks _prior _bases _params _basis _labels _slices _phi _cache__construct_basis"
EXPECTED = {
    "WhiteNoise": "_keys _masks _ndiag _params",
    "EcorrKernelNoise": "_idxs _params",
    "MarginalizingTimingModel": "Mmat",
    "BasisGP": PROCESS,
    "BasisCommonGP": "_prior _orf _bases _psrpos _basis _labels _construct_prior _cache__construct_basis",
    "Deterministic": "_keys _masks _wf _ntoas",
    "PhysicalEphemerisSignal": "_wf _delay",
}


def _missing(holder, names):
    return [f"{type(holder).__name__}.{name}" for name in names.split() if not hasattr(holder, name)]


def test_signals_come_from_the_known_factories_and_have_the_attributes_we_read():
    seen, missing = set(), []
    for name in ("free spectra", "dip and annual dm", "bayesephem"):
        pta = family(name)
        pta.get_lnlikelihood(draw(pta, 0))
        model = pta.pulsarmodels[0]
        missing += _missing(pta, "_signalcollections _signal_dict _lnlikelihood _lnlike _cs")
        missing += _missing(model, "_signals _metasignals _residuals _idx _Fmat _cache_get_TNT")
        missing += _missing(pta.params[0].prior, "_func _params _defaults _funcs _psr func_kwargs")
        missing += _missing(pta.params[0].prior._func, "__wrapped__")
        for signal in model.signals:
            (maker,) = makers_of(type(signal))
            seen.add(maker)
            missing += _missing(signal, EXPECTED[maker])
    assert not missing, f"enterprise no longer has {missing}"
    assert seen == set(EXPECTED)


def test_no_other_backend_module_reads_them():
    names = {name for names in EXPECTED.values() for name in names.split()} - {"_params", "_prior", "_bases"}
    pattern = re.compile(rf"(?<!self)\.({'|'.join([*names, '_signalcollections', '_residuals'])})\b")
    files = Path(enterprise_franken.backend.__file__).parent.rglob("*.py")
    assert {file.parent.name for file in files if pattern.search(file.read_text())} == {"describe"}


def test_enterprise_still_returns_a_stale_spectrum_as_the_troubleshooting_page_says():
    pta = family("curn")
    first, second, again = (float(pta.get_lnlikelihood(draw(pta, seed))) for seed in (0, 1, 0))
    assert again == second != pytest.approx(first), (
        "enterprise has mended this: update docs/troubleshooting.md"
    )
