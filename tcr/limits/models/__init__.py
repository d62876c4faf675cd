"""The linear models of a grid. Each is one module here, and one entry in `MODELS` and in `tcr.model.traits`."""

from tcr.limits.models.feeder import FeederModel
from tcr.limits.models.mesh import MeshModel
from tcr.limits.models.model import GridModel
from tcr.model.settings import Model

__all__ = ["MODELS", "GridModel"]

MODELS: dict[Model, type[GridModel]] = {"dc": MeshModel, "lindistflow": FeederModel}
