"""MATPOWER's names for the columns of its tables."""

BUS = "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN".split()  # noqa: SIM905
BRANCH = "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS".split()  # noqa: SIM905
GEN = "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN".split()  # noqa: SIM905
DCLINE = ["F_BUS", "T_BUS", "BR_STATUS", "PF", "PT", "QF", "QT"]
# The columns that follow those, and that a file may stop short of.
OPTIONAL = {
    "branch": ["ANGMIN", "ANGMAX"],
    "gen": "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF".split(),  # noqa: SIM905
    "dcline": "VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT LOSS0 LOSS1".split(),  # noqa: SIM905
}


def _from(first: int, names: str | list[str]) -> dict[str, int]:
    return {name: at for at, name in enumerate(names.split() if isinstance(names, str) else names, first)}


# What each of MATPOWER's index functions returns, in its order, which is not always the columns' order.
INDEX_FUNCTIONS = {
    "idx_bus": _from(1, "PQ PV REF NONE") | _from(1, BUS) | _from(14, "LAM_P LAM_Q MU_VMAX MU_VMIN"),
    "idx_brch": _from(1, BRANCH)
    | _from(14, "PF QF PT QT MU_SF MU_ST")
    | _from(12, "ANGMIN ANGMAX")
    | _from(20, "MU_ANGMIN MU_ANGMAX"),
    "idx_gen": _from(1, GEN) | _from(22, "MU_PMAX MU_PMIN MU_QMAX MU_QMIN") | _from(11, OPTIONAL["gen"]),
    "idx_cost": _from(1, "PW_LINEAR POLYNOMIAL") | _from(1, "MODEL STARTUP SHUTDOWN NCOST COST"),
}
