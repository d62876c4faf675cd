"""Small RAW cases, written record by record."""

from tests.io.networks.cases import read, refusal

_OLD = "bus load gen branch trafo area lcc vsc switched table multi sections zone transfer owner facts"
_LAST = "trafo area lcc vsc table multi sections zone transfer owner facts switched gne motor"
ORDER = {
    30: _OLD,
    **dict.fromkeys([31, 32, 33], f"bus load fixed gen branch {_LAST}"),
    **dict.fromkeys([34, 35], f"system bus load fixed gen branch breaker {_LAST} substation"),
}


def gen(bus, mw=0, version=33, status=1, volts=1.0, regulated=0, mvar=0, tail=""):
    node = "0," * (version == 35)
    return f"{bus},'1',{mw},{mvar},99,-99,{volts},{regulated},{node}100,0,1,0,0,1,{status},100,300,0{tail}"


def branch(start, end, circuit=1, x=0.1, rate=120, version=33, status=1, shunts="0,0,0,0", r=0):
    rates = f"'a name',{rate},130,140{',0' * 9}" if version >= 34 else f"{rate},130,140"
    return f"{start},{end},'{circuit}',{r},{x},0,{rates},{shunts},{status}"


def trafo(codes="1,1,1", magnetising="0,0", impedance="0,0.1,100", first="1,0,0", second="1,0", control=""):
    """From bus 1 to bus 2, up to version 33."""
    return f"1,2,0,'T',{codes},{magnetising},2,'',1\n{impedance}\n{first},100,0,0{control}\n{second}"


def raw(version=33, units="0,1", **given):
    """By default one line carries 150 MW from bus 1 to bus 2, and each has a generator."""
    sections = {
        "bus": "1,'ALDER',230.0,3\n2,'BIRCH',230.0,2",
        "load": "2,'1',1,1,1,150,0",
        "gen": f"{gen(1, 150, version)}\n{gen(2, 0, version)}",
        "branch": branch(1, 2, version=version),
    } | given
    assert set(sections) <= set(ORDER[version].split())
    header = "0, 100.0 / PSS(tm)E-30" if version == 30 else f"0, 100.0, {version}, {units}, 60.0"
    body = "".join(f"{sections.get(name, '')}\n0 / end of {name}\n".lstrip("\n") for name in ORDER[version].split())
    return f"{header}\ntitle\n\n{body}Q\n"


def network_of(folder, version=33, **sections):
    return read(folder, raw(version, **sections), "grid.raw")


def refused(folder, version=33, **sections):
    return refusal(folder, raw(version, **sections), "grid.raw")


def lcc(setvl=100, mode=1, ohm=10):
    bridge = "2,25,12,0,6,230,0.7,1,1.2,0.8,0.00625,0,0,0,'1',0"
    return f"\"POLE 1  \",{mode},{ohm},{setvl},400,0,0,0,'I',0,20,1\n1,{bridge}\n2,{bridge}"


def vsc(first="1,2,400", second="2,2,-40", smax=(100, 100), loss_kw=0):
    ends = [
        f"{bus},{end},1.0,{loss_kw},0,0,{most},0,1,50,-50"
        for bus, end, most in zip((1, 2), (first, second), smax, strict=True)
    ]
    return "\n".join(["'CABLE',1,0", *ends])


# Bus 2 has two busbars and a coupler. Circuit 1 and the load are on the first, circuit 2 and the unit on the second.
SUBSTATION = """7,'BIRCH',51.5,-0.1,0.1
1,'BB1',2,1
2,'BB2',2,1
3,'C1',2,1
4,'C2',2,1
5,'LOAD',2,1
6,'UNIT',2,1
0
1,2,'1','COUPLER',2,1,1,0.0001,0,0,0
1,3,'1','',2,1,1,0.0001,0,0,0
2,4,'1','',2,1,1,0.0001,0,0,0
1,5,'1','',2,1,1,0.0001,0,0,0
2,6,'1','',2,1,1,0.0001,0,0,0
0
2,3,'B',1,'1'
2,4,'B',1,'2'
2,5,'L','1'
2,6,'M','1'
0"""
COUPLER = "VL2-Sw-1-2-1"


def with_substation(substation=SUBSTATION):
    return raw(35, branch="\n".join(branch(1, 2, circuit, version=35) for circuit in (1, 2)), substation=substation)
