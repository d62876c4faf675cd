"""Where each field stands in a RAW file of each version. Tables and fields have the names that RAWX gives them."""

from __future__ import annotations

from functools import cache

VERSIONS = range(29, 36)
# The suffixes of a switched shunt's blocks.
SHUNT_BLOCKS = "12345678"

# What the sections are called in messages.
TITLES = {
    "system": "system-wide",
    "bus": "bus",
    "load": "load",
    "fixshunt": "fixed shunt",
    "generator": "generator",
    "acline": "branch",
    "sysswd": "system switching device",
    "transformer": "transformer",
    "area": "area",
    "twotermdc": "two-terminal DC",
    "vscdc": "VSC DC",
    "impcor": "impedance correction",
    "ntermdc": "multi-terminal DC",
    "ntermdcconv": "multi-terminal DC converter",
    "ntermdcbus": "multi-terminal DC bus",
    "ntermdclink": "multi-terminal DC link",
    "msline": "multi-section line",
    "zone": "zone",
    "iatransfer": "inter-area transfer",
    "owner": "owner",
    "facts": "FACTS device",
    "swshunt": "switched shunt",
    "gne": "GNE device",
    "indmach": "induction machine",
    "sub": "substation",
    "subnode": "substation node",
    "subswd": "substation switching device",
    "subterm": "substation terminal",
}

_OWNERS = "o1 f1 o2 f2 o3 f3 o4 f4"
_TWELVE_RATES = " ".join(f"rate{number}" for number in range(1, 13))


def sections(version: int) -> list[str]:
    """The sections of a file, in order."""
    if version <= 30:
        first = "bus load generator acline transformer area twotermdc vscdc swshunt"
        return f"{first} impcor ntermdc msline zone iatransfer owner facts".split()
    last = "transformer area twotermdc vscdc impcor ntermdc msline zone iatransfer owner facts swshunt gne indmach"
    if version <= 33:
        return f"bus load fixshunt generator acline {last}".split()
    return f"system bus load fixshunt generator acline sysswd {last} sub".split()


@cache
def layout(table: str, version: int) -> tuple[tuple[str, ...], ...]:
    """The fields on each line of a record, as far as the last one that is read."""
    return tuple(tuple(line.split()) for line in _layouts(version)[table].split("|"))


@cache
def _layouts(version: int) -> dict[str, str]:
    """`|` parts the lines of a record."""
    # Version 34 has its node numbers at the end of a line. Version 35 puts each behind the bus that it belongs to.
    node = "node" if version >= 35 else ""
    rates = _TWELVE_RATES if version >= 34 else "rate1 rate2 rate3"
    name = "name" if version >= 34 else ""
    base_load = "baslod" if version >= 35 else ""
    generated = "dgenp dgenq dgenm" if version >= 34 else ""

    windings = []
    for k in "123":
        own_rates = rates.replace("rate", f"wdg{k}rate")
        control = f"cod{k} cont{k} {node} rma{k} rmi{k} vma{k} vmi{k} ntp{k} tab{k}"
        windings.append(f"windv{k} nomv{k} ang{k} {own_rates} {control}")
    bridges = [
        f"ip{end} nb{end} anmx{end} anmn{end} rc{end} xc{end} ebas{end} tr{end} tap{end} tmx{end} tmn{end} stp{end} "
        f"ic{end} {node} if{end} it{end} id{end} xcap{end}"
        for end in "ri"
    ]
    converters = [
        f"ibus{k} type{k} mode{k} dcset{k} acset{k} aloss{k} bloss{k} minloss{k} smax{k} imax{k} pwf{k} "
        f"maxq{k} minq{k} vsreg{k}"
        for k in "12"
    ]
    transformer = [
        f"ibus jbus kbus ckt cw cz cm mag1 mag2 nmet name stat {_OWNERS} vecgrp {'zcod' if version >= 34 else ''}",
        "r1_2 x1_2 sbase1_2 r2_3 x2_3 sbase2_3 r3_1 x3_1 sbase3_1 vmstar anstar",
        *windings,
    ]
    return {
        "bus": (
            "ibus name baskv ide gl bl area zone vm va owner"
            if version <= 30
            else "ibus name baskv ide area zone owner vm va nvhi nvlo"
        ),
        "load": f"ibus loadid stat area zone pl ql ip iq yp yq owner scale intrpt {generated}",
        "fixshunt": "ibus shntid stat gl bl",
        "generator": (
            f"ibus machid pg qg qt qb vs ireg {node} mbase zr zx rt xt gtap stat rmpct pt pb {base_load} "
            f"{_OWNERS} wmod wpf"
        ),
        "acline": f"ibus jbus ckt rpu xpu bpu {name} {rates} gi bi gj bj stat",
        "sysswd": f"ibus jbus ckt xpu {_TWELVE_RATES} stat",
        "transformer": "|".join(transformer),
        "twotermdc": "|".join(["name mdc rdc setvl vschd vcmod rcomp", *bridges]),
        "vscdc": "|".join(["name mdc rdc", *converters]),
        "ntermdc": "name nconv ndcbs ndcln mdc vconv vcmod vconvn",
        "ntermdcconv": "ib n angmx angmn rc xc ebas tr tap tpmx tpmn tstp setvl dcpf marg cnvcod",
        "ntermdcbus": "idc ib area zone dcname idc2 rgrnd",
        "ntermdclink": f"idc jdc dcckt {'met' if version >= 31 else ''} rdc",
        "msline": f"ibus jbus mslid {'met' if version >= 31 else ''} " + " ".join(f"dum{k}" for k in range(1, 10)),
        "facts": "name ibus jbus mode pdes qdes vset shmx trmx vtmn vtmx vsmx imx linx "
        + ("rmpct owner set1 set2 vsref fcreg" if version >= 30 else "owner set1 set2"),
        "swshunt": _switched_shunt(version),
        "indmach": (
            "ibus imid stat scode dcode area zone owner tcode bcode mbase ratekv pcode pset "
            "hconst aconst bconst dconst econst ra xa xm r1 x1 r2 x2 x3"
        ),
        "sub": "isub name lati long",
        "subnode": "inode name ibus stat",
        "subswd": "inode jnode swdid name type stat nstat xpu rate1 rate2 rate3",
    }


def _switched_shunt(version: int) -> str:
    blocks = [f"s{k} n{k} b{k}" if version >= 35 else f"n{k} b{k}" for k in SHUNT_BLOCKS]
    return " ".join([_before_blocks(version), *blocks])


def _before_blocks(version: int) -> str:
    if version == 29:
        return "ibus modsw vswhi vswlo swreg rmidnt binit"
    if version <= 31:
        return "ibus modsw vswhi vswlo swreg rmpct rmidnt binit"
    if version <= 34:
        return "ibus modsw adjm stat vswhi vswlo swreg rmpct rmidnt binit"
    return "ibus shntid modsw adjm stat vswhi vswlo swreg node rmpct rmidnt binit"
