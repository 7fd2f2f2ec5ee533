"""Small arrays for `franken detect`, and a reader of its page."""

import json
from html.parser import HTMLParser

import pytest
import red_arrays as red

from enterprise_franken import FrankenPulsar, cli

NAMES = red.names(5)
PARAMS = red.point(NAMES, log10_A=-13.3)
OPTIONS = ["-O", "n_gwbfreqs=3", "-O", "n_rnfreqs=8"]
MARKUP = "<script>alert(1)</script> $\\bad{$"


def save(folder, name, labels, *, reverse=False, efac=red.EFAC):
    datasets = red.observe(name, PARAMS, seed=4, datasets=len(labels))
    if reverse:
        red.set_residuals(datasets[-1], -datasets[-1].residuals)
    datasets[0].noisedict[f"{name}_L0_GUPPI_efac"] = efac
    FrankenPulsar(dict(zip(labels, datasets, strict=True))).to_feather(folder / f"{name}.feather")


def franken(*words):
    return cli.main([str(word) for word in words])


def result_in(folder):
    return json.loads((folder / "result.json").read_text(), parse_constant=pytest.fail)


def contents(folder):
    return {path.relative_to(folder): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data
