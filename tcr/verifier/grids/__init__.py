"""The verifier's own power flows. A model of the grid is a subclass of `Grid` and a line in `GRID_MODELS`."""

from tcr.verifier.grids.feeder import Feeder
from tcr.verifier.grids.grid import Grid
from tcr.verifier.grids.mesh import Mesh

GRID_MODELS: dict[str, type[Grid]] = {
    "dc": Mesh,
    "lindistflow": Feeder,
}
