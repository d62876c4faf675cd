"""A simulated day of a five-bus grid as UCTE-DEF, XIIDM or CGMES files, with OpenLoadFlow as the plant.

Cheap power comes from Alder, and dear power from Douglas. Birch has two busbars and a coupler.
"""

import io
import re
import zipfile
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest

pypowsybl = pytest.importorskip("pypowsybl")

ALDER, BIRCH, BIRCH_2, CEDAR, DOUGLAS = "FALDER11", "FBIRCH11", "FBIRCH12", "FCEDAR11", "FDOUGL11"
CHEAP, DEAR = f"{ALDER}_generator", f"{DOUGLAS}_generator"
COUPLER, SHIFTER = f"{BIRCH} {BIRCH_2} 1", f"{ALDER} {DOUGLAS} 1"
ALDER_BIRCH, ALDER_CEDAR = f"{ALDER} {BIRCH} 1", f"{ALDER} {CEDAR} 1"
BIRCH_CEDAR, BIRCH_DOUGLAS, CEDAR_DOUGLAS = f"{BIRCH} {CEDAR} 1", f"{BIRCH_2} {DOUGLAS} 1", f"{CEDAR} {DOUGLAS} 1"
OHMS = {ALDER_BIRCH: 20.0, ALDER_CEDAR: 30.0, BIRCH_CEDAR: 25.0, BIRCH_DOUGLAS: 35.0, CEDAR_DOUGLAS: 20.0}
MW_PER_A = 3**0.5 * 0.38
NOON = pd.Timestamp("2026-06-08T12:00Z")
HOUR = pd.Timedelta(hours=1)


@dataclass
class State:
    """What differs from hour to hour. `amps` are the limits that are not 2000 A."""

    cedar_mw: float = 600.0
    tap: int = 0
    opened: tuple = ()
    amps: dict = field(default_factory=lambda: {ALDER_CEDAR: 500})
    ohms: dict = field(default_factory=lambda: dict(OHMS))


DAY = [
    State(),
    State(640.0, tap=-2, opened=(COUPLER,)),
    State(560.0, tap=1, opened=(BIRCH_CEDAR,), amps={ALDER_CEDAR: 450}),
]


def ucte(state):
    def node(code, kind, load_mw=0.0, made_mw=0.0):
        fields = "".join(f" {value:7.1f}" for value in (load_mw, 0, -made_mw, 0, 0, -2000 * bool(kind), 900, -900))
        return f"{code}              0 {kind} 400.00{fields}"

    def line(name, ohm):
        status = (7 if name in state.opened else 2) if name == COUPLER else 8 * (name in state.opened)
        limit = f"{state.amps.get(name, 2000):6d}" * (name != COUPLER)
        return f"{name} {status} {ohm / 20:6.3f} {ohm:6.3f}  0.00000 {limit}".rstrip()

    nodes = [node(ALDER, 3, made_mw=state.cedar_mw + 400), node(BIRCH, 0), node(BIRCH_2, 0, 100.0)]
    nodes += [node(CEDAR, 0, state.cedar_mw), node(DOUGLAS, 2, 350.0, 50.0)]
    return "\n".join(
        [
            *("##C 2007.05.01", "simulated", "##N", "##ZFR", *nodes, "##L"),
            *(line(name, ohm) for name, ohm in (state.ohms | {COUPLER: 0.0}).items()),
            *("##T", f"{SHIFTER} 0 400.0 400.0 900.0 0.0000 60.000  0.00000 0.0000   2000", "##R"),
            f"{SHIFTER}                    1.000 90.00  8 {state.tap:3d}       SYMM\n",
        ]
    )


def model(state):
    return pypowsybl.network.load_from_string("grid.uct", ucte(state))


def write(folder, kind, state, time):
    """One case, at half past the hour as in a day-ahead process. In CGMES all cases of a folder share one EQ."""
    folder.mkdir(exist_ok=True, parents=True)
    stem = f"{time:%Y%m%d_%H}30_FO1_FR0"
    date = (time + HOUR / 2).strftime("%Y-%m-%dT%H:%M:%SZ")
    if kind == "uct":
        (folder / f"{stem}.uct").write_text(ucte(state))
        return
    text = re.sub(r'caseDate="[^"]*"', f'caseDate="{date}"', model(state).save_to_string("XIIDM"))
    if kind == "xiidm":
        (folder / f"{stem}.xiidm").write_text(text)
        return
    case = pypowsybl.network.load_from_string("grid.xiidm", text)
    options = {"iidm.export.cgmes.cim-version": "100", "iidm.export.cgmes.profiles": "EQ,TP,SSH"}
    with zipfile.ZipFile(case.save_to_binary_buffer("CGMES", options)) as archive:
        texts = {
            name.removesuffix(".xml").rpartition("_")[2]: archive.read(name).decode() for name in archive.namelist()
        }
    # In CGMES 3 an SSH profile may give each limit's value, which the exporter leaves to the EQ.
    limits = re.findall(r'<cim:CurrentLimit rdf:ID="([^"]*)">.*?normalValue>([^<]*)<', texts["EQ"], re.DOTALL)
    row = '<cim:CurrentLimit rdf:about="#{}"><cim:CurrentLimit.value>{}</cim:CurrentLimit.value></cim:CurrentLimit>\n'
    texts["SSH"] = texts["SSH"].replace("</rdf:RDF>", "".join(row.format(*limit) for limit in limits) + "</rdf:RDF>")
    for profile, text in texts.items():
        path = folder / ("EQ.xml" if profile == "EQ" else f"{stem}_{profile}.xml")
        if not path.exists():
            path.write_text(text)


def write_day(folder, kind, states=DAY, first=NOON):
    for hour, state in enumerate(states):
        write(folder, kind, state, first + hour * HOUR)


def write_study(folder, network="dacf", head="", **inputs):
    (folder / "units.csv").write_text(f"unit,cost_up,cost_down\n{CHEAP},20,10\n{DEAR},40,10\n")
    keys = {"network": network, "units": "units.csv", "candidates": "network"} | inputs
    lines = [f"{key} = {value!r}" for key, value in keys.items()]
    (folder / "study.toml").write_text("\n".join([head, "[inputs]", *lines]) + "\n")
    return folder / "study.toml"


def flows_mw(case):
    pypowsybl.loadflow.run_dc(case, pypowsybl.loadflow.Parameters(distributed_slack=False))
    return case.get_branches()["p1"].fillna(0.0)


def worst_loading(state, setpoints, **true):
    """The highest share of a limit that OpenLoadFlow finds at these setpoints."""
    case = model(State(**vars(state) | true))
    case.update_generators(id=list(setpoints["unit"]), target_p=list(setpoints["p_mw"]))
    flows = flows_mw(case)
    return max(abs(flows[line]) / (MW_PER_A * state.amps.get(line, 2000)) for line in OHMS)


def write_history(folder, kind, true_ohms, hours=24):
    """Two past networks with the model's reactances, and readings of a plant that has the true ones."""
    rng, rows = np.random.default_rng(0), []
    first = NOON - 2 * hours * HOUR
    for part, state in enumerate((State(tap=3), State(tap=-3, opened=(COUPLER,)))):
        write(folder / "se", kind, state, first + part * hours * HOUR)
        plant = model(State(**vars(state) | {"ohms": true_ohms}))
        for hour in range(part * hours, (part + 1) * hours):
            load_mw, dear_mw = rng.uniform([50, 400, 200], [200, 700, 400]), rng.uniform(0, 300)
            loads, made_mw = [f"{bus}_load" for bus in (BIRCH_2, CEDAR, DOUGLAS)], [load_mw.sum() - dear_mw, dear_mw]
            plant.update_loads(id=loads, p0=list(load_mw))
            plant.update_generators(id=[CHEAP, DEAR], target_p=made_mw)
            read = {"flow_mw": flows_mw(plant), "load_mw": dict(zip(loads, load_mw, strict=True))}
            read["output_mw"] = dict(zip((CHEAP, DEAR), made_mw, strict=True))
            rows += [(first + hour * HOUR, name, *each) for name, values in read.items() for each in values.items()]
    table = pd.DataFrame(rows, columns=["time", "kind", "id", "value"]).assign(sigma=0.5)
    table.assign(value=table["value"] + rng.normal(0, 0.5, len(table))).to_csv(folder / "meters.csv", index=False)


def load(*paths):
    """pypowsybl's own reading of one file, or of CGMES profiles."""
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as packed:
        for path in paths:
            packed.write(path, path.name)
    return pypowsybl.network.load_from_binary_buffer(archive)
