"""Every keyword of tempo2's readParfile.C (2025.02.1), by what becomes of it.

A keyword is translated for PINT, is harmless, is noise that `readers.noise` reads, or is named in a warning.
"""

import re

SYNONYMS = {
    **dict.fromkeys(("PSRJ", "PSRB"), "PSR"),
    **dict.fromkeys(("SOLARN0", "NE1AU"), "NE_SW"),
    **dict.fromkeys(("STIGMA", "VARSIGMA"), "STIG"),
    "A1DOT": "XDOT",
    "BETA": "ELAT",
    "CHROM_INDEX": "TNCHROMIDX",
    "CLOCK": "CLK",
    "DEC": "DECJ",
    "E": "ECC",
    "ECCDOT": "EDOT",
    "F": "F0",
    "FB": "FB0",
    "LAMBDA": "ELONG",
    "NHARM": "NHARMS",
    "P": "P0",
    "PDOT": "P1",
    "PMBETA": "PMELAT",
    "PMLAMBDA": "PMELONG",
    "RA": "RAJ",
    "TZRFREQ": "TZRFRQ",
    "WEIGHT": "MODE",
}


def _any_of(text: str) -> re.Pattern[str]:
    return re.compile("|".join(text.split()))


#: Records of the last fit, and settings of the fitter or of its output: none changes a residual.
HARMLESS = _any_of(
    r"""CHI2R? DMRES IBOOT INFO MODE NITS NPRNT NTOA TRES ROBUST REFPHS [NT]SPAN AVERAGERES RM DMDATA
    DMX(EP|F1|F2)_\d+ CONSTRAIN CONSTRAINT_EFACTOR TNSUBTRACT(RED|DM|CHROM|POLY)"""
)
#: These stand without a value.
BARE = _any_of("TEMPO1 NOTRACK NO_SS_SHAPIRO")
#: These may stand many times.
REPEATED = _any_of(
    "DMOFF _DM _CM _NE_SW PHASE CONSTRAIN TOFFSET CLK_CORR_CHAIN TN(BAND|GROUP)NOISE TN\\w+EVENT"
)
NOISE = _any_of(
    r"""(T2|DM)?(EFAC|EQUAD) (TN)?ECORR TN(GLOBAL)?E[FQ] RNAMP RNIDX TN(RED|DM|CHROM|SW)(AMP|GAM|C)
    TNCHROMIDX"""
)
#: Noise that `readers.noise` does not read.
OTHER_NOISE = _any_of(
    r"""TNSQ TNSECORR ESCORR ADDTNGLOBALEQ WHITE_NOISE_MODEL TNBAND(DM|NOISE) TNGROUPNOISE TNDMEVENT TN_QP\w+
    TNRED(FLOW|CORNER) TN(RED|DM|CHROM|SW)(FLOG|FLOG_FACTOR|TSPAN)
    TECORR TNECORR(LOW|HIGH) TNGW(AMP|GAM|C) SW(NEARTH|AMP|GAM|C) CHROM(ANNUAL|BUMP)\w+"""
)
#: These steer the translation, and are not passed on.
STEERING = _any_of("DM_SERIES EPHVER NOTRACK TEMPO1 TRACK UNITS START FINISH PHASE")
ORBIT = _any_of(
    r"""PB PBDOT XPBDOT PB2DOT FB\d+ A1 XDOT [AX]2DOT ECC EDOT T0 OM OMDOT OM2DOT XOMDOT TASC EPS[12](DOT)?
    GAMMA M2 SINI KIN KOM SHAPMAX H3 H4 STIG NHARMS MTOT DR DTH DTHETA A0 B0 BPP? AFAC ORBPX"""
)
#: With ORBIT: what PINT reads as tempo2 does, or is given in its own terms.
TRANSLATED = _any_of(
    r"""PSR CLK EPHEM TZR(MJD|SITE|FRQ) TIMEEPH T2CMETHOD DILATEFREQ PLANET_SHAPIRO CORRECT_TROPOSPHERE ECL
    RAJ DECJ ELONG ELAT PM(RA|DEC|ELONG|ELAT) PX (P|POS|DM)EPOCH F\d+ P[01] BINARY
    DM\d* DMX DMX(R1|R2)?_\d+ NE_SW IPM SWM CM\d* CHROMX(R1|R2)?_\d+ FD\d+ DMMODEL DMOFF _DM _CM
    JUMP FDJUMP(\d+|DM|_SCALE) GL(EP|PH|F0|F1|F2|F0D|TD)_\d+ EXP(EP|PH|TAU|INDEX)_\d+
    GAUS(EP|AMP|SIG|INDEX)_\d+ WAVE(EPOCH|_OM|\d+) SIFUNC IFUNC\d+"""
)
#: What tempo2 applies and PINT cannot.
TEMPO2_ONLY = _any_of(
    r"""NO_SS_SHAPIRO EOP_FILE EPH(EM)?_FILE CLK_CORR_CHAIN TOFFSET FJUMP SATJUMP IPERHARM BRAKE DSHK D_AOP
    PMRV PM(RA|DEC|ELONG|ELAT|LAMBDA|BETA)2 DMASSPLANET\d NE_SW_(SIN|IFUNC) _NE_SW DM_[SC]1YR FDD[CI]
    SX(R1|R2|ER)?_\d+ GL(F0D|TD)[23]_\d+ WAVE_(FREQ|SCALE|SIN\d+|COS\d+) WAVDM\w+ S?ORBIFUNC\d*
    S?QIFUNC\w+ QUAD\w+ C?GW\w+ S?TEL_\w+ TEL(EPOCH|[XYZ]\d*) TNSHAPELETEVENT BPJ(EP|PH|A1|EC|OM|PB)_\d
    (PB|A1|ECC|E|T0|OM)_\d+"""
)


def known_to_tempo2(name: str) -> bool:
    kinds = (HARMLESS, NOISE, OTHER_NOISE, STEERING, ORBIT, TRANSLATED, TEMPO2_ONLY)
    return any(kind.fullmatch(name) for kind in kinds)


def listed(names: list[str]) -> str:
    """Name keywords in a message, with a long numbered series cut short."""
    series: dict[str, list[str]] = {}
    for name in dict.fromkeys(names):
        series.setdefault(name.rstrip("0123456789"), []).append(name)
    return ", ".join(", ".join(s) if len(s) < 4 else f"{s[0]} to {s[-1]}" for s in series.values())
