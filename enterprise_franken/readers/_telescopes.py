"""One name for each telescope, whichever timing package named it."""

import re

_ALIASES = {
    "arecibo": ("ao", "aoutc", "3"),
    "gbt": ("gb", "1"),
    "vla": ("jvla", "6"),
    "parkes": ("pks", "pk", "7"),
    "jodrell": ("jb", "jbo", "jbdfb", "jbroach", "jbafb", "jodrell_pre_2021", "8"),
    "jb_mk2": ("jbmk2", "jbmk2roach", "jbmk2dfb", "jodrellm2", "h8"),
    "nancay": ("ncy", "nc", "ncyobs", "nuppi", "nrt", "f", "w"),
    "effelsberg": ("eff", "ef", "effix", "effelsberg_asterix", "g"),
    "wsrt": ("we", "ws", "i"),
    "gmrt": ("gm", "ugmrt", "r"),
    "meerkat": ("mk", "m"),
    "chime": ("ch", "y"),
    "fast": ("fa", "k"),
    "srt": ("sardinia", "sr", "z"),
    # Simulated and barycentred TOAs name no real dish.
    "": ("@", "0", "axis", "axi", "bat", "ssb", "bary", "barycenter", "coe", "geo", "geocenter", "unknown"),
}
_SITES = {alias: name for name, aliases in _ALIASES.items() for alias in aliases}
# The words of a backend's label that give its telescope away. The first that a label has decides.
_BACKEND_WORDS = {
    "jb_mk2": ("MK2",),
    "jodrell": ("JBO",),
    "nancay": ("NRT", "NUPPI"),
    "effelsberg": ("EFF",),
    "wsrt": ("WSRT",),
    "leap": ("LEAP",),
    "srt": ("SRT",),
    "gmrt": ("GM", "GMRT", "GWB"),
    "arecibo": ("ASP", "PUPPI"),
    "gbt": ("GASP", "GUPPI", "VEGAS"),
    "vla": ("YUPPI",),
    "chime": ("CHIME",),
    "meerkat": ("KAT", "MKBF"),
    "parkes": ("UWL", "CASPSR", "CPSR2", "PDFB", "PDFB1", "WBCORR"),
}


def site(telescope: str) -> str:
    """Return a telescope's one name, or "" if it is unknown or not a real one."""
    name = telescope.strip().lower()
    return _SITES.get(name, name)


def site_of_backend(backend: str) -> str:
    """Return the telescope that a backend's label such as "NRT.NUPPI.1484" implies, or ""."""
    words = set(re.split(r"[\W_]", backend))
    return next((name for name, own in _BACKEND_WORDS.items() if words.intersection(own)), "")
