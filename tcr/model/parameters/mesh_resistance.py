"""A line's series resistance in a mesh, where it moves Mvar and losses."""

from tcr.model.parameters.parameter import Parameter

PARAMETER = Parameter("resistance", column="r_pu", model="dc", seen_by=("flow_mvar",), fault_share=0.02)
