"""Par/tim pairs drawn at random from what tempo2 can read, with TOAs that tempo2 itself has simulated."""

from dataclasses import dataclass, field
from decimal import Decimal

import numpy as np
from partim_files import write

N_TOAS = 90
ERROR = 0.1

CLOCKS = {
    "pks2gps.clk": "UTC(PKS) UTC(GPS)",
    "effix2gps.clk": "UTC(EFFIX) UTC(GPS)",
    "leap2effix.clk": "UTC(LEAP) UTC(EFFIX)",
    "wsrt2gps.clk": "UTC(WSRT) UTC(GPS)",
    "jb2gps.clk": "UTC(JB) UTC(GPS)",
    "jbdfb2jb.clk": "UTC(JBDFB) UTC(JB)",
    "jbroach2jb.clk": "UTC(JBROACH) UTC(JB)",
    "ncyobs2obspm.clk": "UTC(NCYOBS) UTC(OP)",
    "obspm2gps.clk": "UTC(OP) UTC(GPS)",
    "srt2gps.clk": "UTC(GPS) UTC(SRT)",
    "gps2utc.clk": "UTC(GPS) UTC",
    "tai2tt_bipm2019.clk": "TAI TT(BIPM2019)",
}
# The GMRT and `eff` are left out, as the two packages place them differently.
SITES = ["pks", "7", "effix", "leap", "wsrt", "jb", "8", "q", "jbroach", "ncyobs", "srt", "ncy"]

_SMALL = "PB 3.21 1; A1 4.5 1; TASC 56500.3 1; EPS1 3e-6 1; EPS2 -2e-6 1"
_WIDE = "PB 41.2 1; A1 22.1 1; T0 56500.3 1; ECC 0.02 1; OM 71 1"
_ANGLES = "M2 0.3 1; KIN 72 1; KOM 121 1"
ORBITS = {
    "isolated": "",
    "ELL1": f"BINARY ELL1; {_SMALL}; M2 0.25 1; SINI 0.95 1; PBDOT 0.4 1; XDOT 2e-14 1",
    "ELL1 rates": f"BINARY ELL1; {_SMALL}; EPS1DOT 3e-15; EPS2DOT -0.002",
    "ELL1 PB FB1": f"BINARY ELL1; {_SMALL}; FB1 2e-20 1; FB3 3e-36 1; PBDOT 5e-12",
    "ELL1 FB0": f"BINARY ELL1; {_SMALL.replace('PB 3.21', 'FB0 3.6e-6')}; PBDOT 5e-12",
    "ELL1 H3": f"BINARY ELL1; {_SMALL}; H3 5e-7 1",
    "ELL1 negative M2": f"BINARY ELL1; {_SMALL}; M2 -0.1; SINI 0.9",
    "ELL1H H3": f"BINARY ELL1H; {_SMALL}; H3 5e-7 1",
    "ELL1H STIG": f"BINARY ELL1H; {_SMALL}; H3 5e-7 1; STIG 0.7",
    "ELL1H NHARM": f"BINARY ELL1H; {_SMALL}; H3 9e-7; H4 8e-7; NHARM 6",
    "ELL1k": f"BINARY ELL1k; {_SMALL}; OMDOT 3; M2 0.2; SINI 0.9",
    "BT": f"BINARY BT; {_WIDE}; OMDOT 0.001 1; GAMMA 1e-5; M2 0.3; SINI 0.9",
    "BTX": f"BINARY BTX; {_WIDE.replace('PB 41.2', 'FB0 2.8e-7')}; FB1 1e-22 1",
    "DD": f"BINARY DD; {_WIDE}; OMDOT 0.001 1; M2 0.3 1; SINI 0.97; XPBDOT 3e-11; EDOT 2e-15; A0 1e-6",
    "DDH": f"BINARY DDH; {_WIDE}; H3 6e-7; STIG 0.7",
    "DDH negative H3": f"BINARY DDH; {_WIDE}; H3 -4e-7; STIG 0.6",
    "DDK": f"BINARY DDK; {_WIDE}; M2 0.3 1; KIN 72; KOM 121",
    "DDS": f"BINARY DDS; {_WIDE}; M2 0.3 1; SHAPMAX 3",
    "DDGR": f"BINARY DDGR; {_WIDE}; M2 0.3; MTOT 1.5",
    "T2 small": f"BINARY T2; {_SMALL}; M2 0.25 1; SINI 0.95 1; OMDOT 1",
    "T2 H3 alone": f"BINARY T2; {_SMALL}; H3 5e-7",
    "T2 H3 H4": f"BINARY T2; {_SMALL}; H3 9e-7 1; H4 8e-7 1",
    "T2 H3 STIG": f"BINARY T2; {_SMALL}; H3 5e-7 1; STIG 0.7",
    "T2 wide": f"BINARY T2; {_WIDE}; M2 0.3 1; SINI 0.97 1; DTH 1e-4; H3 5e-7; STIG 0.7",
    "T2 SINI KIN": f"BINARY T2; {_WIDE}; {_ANGLES}; SINI KIN",
    "T2 KIN alone": f"BINARY T2; {_WIDE}; M2 0.3; KIN 72 1; KOM 121",
    "T2 KIN and SINI": f"BINARY T2; {_WIDE}; M2 0.3; KIN 50; KOM 121; SINI 0.97",
    "T2 no KOM": f"BINARY T2; {_WIDE}; M2 0.3; KIN 80; SINI KIN",
    "T2 small KIN": f"BINARY T2; {_SMALL}; {_ANGLES}; SINI KIN",
}
UNITS = {
    "TCB": "EPHVER 5; UNITS TCB",
    "TCB implied": "EPHVER 5",
    "TDB": "EPHVER 5; UNITS TDB",
    "unstated": "",
    "as tempo": "EPHVER 2; NE_SW 3",
}
_EQUATORIAL = "RAJ 18:04:56.7 1; DECJ -11:56:12.3 1; PMRA 14.1 1; PMDEC -27.2 1"
_ECLIPTIC = "ELONG 271.3 1; ELAT 11.5; PMELONG 14.1 1; PMELAT -27.2 1"
_RANGES = "{0}_0002 {1} 1; {0}R1_0002 55600; {0}R2_0002 55900; {0}_5 -{1}; {0}R1_5 56600; {0}R2_5 56900"
#: Any of these can go together.
TERMS = {
    "DMX": _RANGES.format("DMX", "1e-3") + "; DMXR1_0007 57000; DMXR2_0007 57100",
    "DMX edge": "DMX_0001 1e-3; DMXR1_0001 {start}; DMXR2_0001 {end}",
    "DM series": "DM1 2e-4 1; DM3 1e-4",
    "polynomial": "DM_SERIES POLY; DM2 1e-4",
    "FD": "FD1 1e-5 1; FD3 -2e-6",
    "CM": "CM 3e-6; CM1 1e-6 1; CM2 4e-7; TNChromIdx 4",
    "CHROMX": _RANGES.format("CHROMX", "2e-6") + "; CHROM_INDEX 4",
    "dip": "EXPEP_1 56100; EXPPH_1 2e-6; EXPTAU_1 150",
    "bump": "GAUSEP_1 57000; GAUSAMP_1 2e-6 1; GAUSSIG_1 90; GAUSINDEX_1 -3",
    "JUMP": "JUMP -f B 2e-6 1; JUMP -g x 1e-6 0; JUMP -g y -3e-6 0; JUMP -F B 9e-6 0",
    "JUMP ranges": "JUMP MJD 56300 56700 2e-6 1; JUMP FREQ 1400 1500 1e-6 0; JUMP NAME t1 3e-6 2",
    "JUMP TEL": "JUMP TEL pks 2e-6 0",
    "FDJUMP": "FDJUMP1 -f B 2e-6 0; FDJUMP2 -g x 1e-6 1; FDJUMPDM -g y 1e-3 0",
    "linear FDJUMP": "FDJUMP_SCALE LINEAR; FDJUMP3 -f A 2e-7 0",
    "F2": "F3 1e-34",
    "glitch": "GLEP_1 56800; GLPH_1 0.001; GLF0_1 1e-10; GLF0D_1 1e-9; GLTD_1 80",
    "waves": "WAVE_OM 0.01; WAVE1 1e-6 2e-6; WAVE2 -1e-6 5e-7",
    "interpolation": "SIFUNC 2 0; IFUNC1 55400 1e-6 0; IFUNC2 56500 -2e-6 0; IFUNC3 57700 0 0",
    "no planets": "PLANET_SHAPIRO N; CORRECT_TROPOSPHERE N",
    "no wind": "IPM 0",
    "BIPM": "CLK TT(BIPM2019)",
    "own DMs": "",
    "offsets": "",
    "PHASE": "",
}
#: Shapiro delays as a fit can leave them, with a negative sine of the inclination.
RARE_ORBITS = {
    "DDH negative STIG": f"BINARY DDH; {_WIDE}; H3 4e-6; STIG -1.5",
    "DD negative SINI": f"BINARY DD; {_WIDE}; M2 0.3 1; SINI -0.8",
    "DDS negative SHAPMAX": f"BINARY DDS; {_WIDE}; M2 0.3; SHAPMAX -0.5",
    "ELL1 negative SINI": f"BINARY ELL1; {_SMALL}; M2 0.25; SINI -0.9",
    "ELL1H negative STIG": f"BINARY ELL1H; {_SMALL}; H3 5e-7; STIG -0.7",
}
#: These are tried alone.
RARE_TERMS = {
    "DMMODEL": "DMMODEL DM 0; DMOFF 55400 1e-3 0; DMOFF 56500 -1e-3 0; DMOFF 57300 5e-4 0",
    "large CM": "CM 4; CM1 0.5; CM2 0.1; TNChromIdx 3.3",
    "undilated CM": "CM 0.5; CM1 0.1; TNChromIdx 4.4; DILATEFREQ N; DM 0",
    "padded": "DM001 2e-4; DM002 1e-4; F02 1e-26; FD01 1e-5; FD02 3e-6",
}


@dataclass
class Recipe:
    seed: int
    orbit: str = "isolated"
    units: str = "TCB"
    terms: list[str] = field(default_factory=list)
    sites: list[str] = field(default_factory=lambda: ["pks"])
    ecliptic: bool = False

    @property
    def name(self):
        return ", ".join([self.orbit, self.units, *self.terms, *self.sites, *["ecliptic"] * self.ecliptic])

    def par_text(self):
        parts = ["PSRJ J1804-1156", _ECLIPTIC if self.ecliptic else _EQUATORIAL, "F0 312.3456789012 1"]
        parts += ["F1 -9e-16 1; PEPOCH 56500; DM 21.5 1; PX 0.9 1; EPHEM DE440", UNITS[self.units]]
        parts += [(ORBITS | RARE_ORBITS)[self.orbit], *((TERMS | RARE_TERMS)[term] for term in self.terms)]
        # Each end of this range lies three seconds from a TOA.
        days = self.observations()[0]
        text = "; ".join(filter(None, parts)).format(start=days[20] - 3e-5, end=days[30] + 3e-5)
        return text.replace("; ", "\n") + "\n"

    def observations(self):
        """Dates and sites. The pulsar is within two hours of transit, as the troposphere needs it up."""
        rng = np.random.default_rng([self.seed, 1])
        sites = rng.choice(self.sites, N_TOAS)
        longitude = np.where(np.isin(sites, ["pks", "7"]), 148.3, 3.0)
        turns = np.sort(rng.choice(np.arange(3970, 5970), N_TOAS, replace=False))
        angle = 271.2 - longitude + rng.uniform(-30, 30, N_TOAS)
        return 51544.5 + (360 * turns + angle - 280.46) / 360.985647, sites

    def tim_text(self, shifts):
        rng = np.random.default_rng(self.seed)
        lines = ["FORMAT 1"]
        for index, (day, site, shift) in enumerate(zip(*self.observations(), shifts, strict=True)):
            flags = f"-f {rng.choice(['A', 'B'])} -g {rng.choice(list('xyz'))}"
            if "own DMs" in self.terms:
                flags += ["", " -dmo 0.002", " -dm 21.499"][index % 3]
            if "offsets" in self.terms:
                flags += ["", " -padd 0.1", " -to 2e-5", " -addsat -1", " -radd 1e-5"][index % 5]
            mjd = Decimal(f"{day:.6f}") + Decimal(shift) / 86400
            frequency = rng.choice([730, 1400, 3100]) + rng.uniform(-90, 90)
            lines.append(f" t{index} {frequency:.3f} {mjd:.17f} {ERROR} {site} {flags}")
        return lines


def draw(seed):
    """Successive seeds go through every orbit."""
    rng = np.random.default_rng(seed)
    return Recipe(
        seed,
        orbit=list(ORBITS)[seed % len(ORBITS)],
        units=list(UNITS)[seed % len(UNITS)],
        terms=[term for term in TERMS if rng.random() < 0.25],
        sites=rng.choice(SITES, 2, replace=False).tolist(),
        ecliptic=bool(rng.random() < 0.5),
    )


def simulate(tempo2, folder, recipe):
    """Write a pair whose residuals in tempo2 are white noise, and return it with what tempo2 makes of it."""
    par, tim = write(folder / "a.par", recipe.par_text()), folder / "a.tim"
    noise = 1e-6 * ERROR * np.random.default_rng(recipe.seed).standard_normal(N_TOAS)
    shifts = np.zeros(N_TOAS)
    for last in (False, False, True):
        lines = recipe.tim_text(shifts)
        if last and "PHASE" in recipe.terms:
            lines[40:40] = ["PHASE 0.3"]
        write(tim, "\n".join(lines) + "\n")
        result = tempo2.time(par, tim, folder / "tempo2.npz")
        shifts += noise - result["residuals"]
    return par, tim, result


def write_clocks(folder):
    """Clocks that wander by microseconds. Each file's last row is far off, as a placeholder is."""
    rng = np.random.default_rng(0)
    for name, header in CLOCKS.items():
        days = [*range(55000, 57200, 100), 60000]
        values = rng.normal(32.184027 if "tt" in name else 0, 1e-6, len(days))
        rows = "".join(f"{day}.0 {value:.12f}\n" for day, value in zip(days, values, strict=True))
        write(folder / name, f"# {header}\n{rows}")
    write(folder / "ncy2gps.clk", "# UTC(NCY) UTC(GPS)\n50000.0 0.0\n65000.0 0.0\n")
    return folder
