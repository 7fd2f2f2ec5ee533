"""ECORR: white noise that is the same in all the TOAs of one observation."""

from enterprise_franken.models._term import Kind

#: The ECORR of a group or of one of the PPTA's bands. It is built with the white noise.
ECORR = Kind(
    names={r"basis_ecorr_group_(?P<group>\S+)": {}, r"basis_ecorr_(?:[124]0CM(?:_uwl)?|all_dr2|all_uwl)": {}},
    forms="basis_ecorr_group_GROUP",
    parameters={},
    build=None,
    is_instrumental=True,
)
