"""Damaged text gets a clear error or is read, and never ends in another exception."""

import contextlib
import json
import warnings

from hypothesis import given, settings
from hypothesis import strategies as st
from partim_files import load, par_text, tim_text, toa_lines, write
from synthetic import make_pulsar

from enterprise_franken import FrankenError, FrankenPulsar, Source
from enterprise_franken.readers.partim._files import Files
from enterprise_franken.readers.partim._tim import read_tim

WORDS = ["", "nan", "inf", "-1", "0", "1e999", "1e-400", "1D3", "١", "-", "#", "C", "-f", "é", "\0", "9" * 40]
WORDS += [
    "JUMP",
    "TIME",
    "EFAC",
    "INCLUDE",
    "SKIP",
    "BINARY",
    "T2",
    "DMX_1",
    "F1",
    "PB",
    "MJD",
    "null",
    "{",
    '"',
]
EDITS = st.lists(st.tuples(st.integers(0, 999), st.integers(0, 9), st.sampled_from(WORDS)), max_size=3)
PAR = par_text(
    "F1 0 1", "JUMP -f A 0 0", "DMX_0001 0 1", "DMXR1_0001 54000", "DMXR2_0001 54500", "TNEF -f A 1"
)
TIM = tim_text(["TIME 0", "EFAC 1", *toa_lines(0, 8, "-f A -to 0 -padd 0")])


def damaged(text, edits):
    lines = [line.split() for line in text.splitlines()]
    for line, word, new in edits:
        words = lines[line % len(lines)]
        words[word % len(words)] = new
    return "".join(" ".join(words) + "\n" for words in lines)


@settings(max_examples=60)
@given(edits=EDITS)
def test_par_files(tmp_path_factory, edits):
    folder = tmp_path_factory.mktemp("par")
    with contextlib.suppress(FrankenError):
        dataset, _ = load(write(folder / "a.par", damaged(PAR, edits)), write(folder / "a.tim", TIM))
        assert len(dataset.toas) == 8


@settings(max_examples=300)
@given(edits=EDITS)
def test_tim_files(tmp_path_factory, edits):
    folder = tmp_path_factory.mktemp("tim")
    par, tim = write(folder / "a.par", PAR), write(folder / "a.tim", damaged(TIM, edits))
    with contextlib.suppress(FrankenError):
        toas = read_tim(tim, Files(par, tim)).toas
        assert all(toa.mjd.is_finite() and 0 < toa.error < float("inf") for toa in toas)


@settings(max_examples=150)
@given(edits=EDITS, as_json=st.booleans())
def test_noise_files(tmp_path_factory, edits, as_json):
    psr, folder = make_pulsar(n_epochs=6), tmp_path_factory.mktemp("noise")
    pal2 = "".join(f"efac-{backend} 1.1\nequad-{backend} -7\n" for backend in sorted(set(psr.backend_flags)))
    text = damaged(json.dumps(psr.noisedict, indent=1) if as_json else pal2, edits)
    path = write(folder / f"{psr.name}_noise.{'json' if as_json else 'txt'}", text)
    with contextlib.suppress(FrankenError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        values = FrankenPulsar(Source(psr, noise=path, equad="t2")).noisedict
        assert all(0 < value < float("inf") for key, value in values.items() if key.endswith("efac"))
