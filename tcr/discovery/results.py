"""What the residual and discovery stages hand on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import pandas as pd

from tcr.arrays import Floats, Ints

if TYPE_CHECKING:
    from tcr.discovery.devices import DeviceHistory
    from tcr.discovery.estimator.posterior import Posterior
    from tcr.discovery.estimator.scans import History
    from tcr.discovery.misfit import Misfit
    from tcr.discovery.ratings.examine import RatingFit

Columns = dict[str, type | str]
TIME = "datetime64[ns, UTC]"
_METER: Columns = {"kind": str, "id": str, "end": object}
TEST_COLUMNS: Columns = {
    "kind": str,
    "id": str,
    "p_value": float,
    "nominal": float,
    "estimate": float,
    "error": float,
    "note": str,
    "start": TIME,
    "end": TIME,
}
METER_COLUMNS: Columns = _METER | {"verdict": str, "sigma": float, "readings": int, "dropped": int, "gain": float}
SUMMARY_COLUMNS: Columns = _METER | {"readings": int, "mean": float, "spread": float}


def stack(parts: list[pd.DataFrame], columns: Columns) -> pd.DataFrame:
    """One table with these columns and types, even of no parts. A column that a part lacks is empty there."""
    filled = [part.assign(**dict.fromkeys(columns.keys() - part.columns)) for part in parts if len(part)]
    typed = [part[list(columns)].astype(columns) for part in filled or [pd.DataFrame(columns=list(columns))]]
    return pd.concat(typed, ignore_index=True)


@dataclass(frozen=True, eq=False)
class Residuals:
    """The screened `history`, and in `nominal` its readings minus what the nominal model predicts, keyed alike.

    `summary` has a row for each meter with a residual. `reversed_buses` holds the positions of the buses whose real,
    and whose reactive, injection is read with the wrong sign.
    """

    history: History
    nominal: dict[str, Floats]
    summary: pd.DataFrame
    reversed_buses: tuple[Ints, Ints]
    last_reading: pd.Timestamp | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class GridFit:
    """What the meters of flow and voltage say of the grid, over `hours` of history.

    `misfit` is keyed as `ErrorSamples.misfit`. `supply_pu` is the voltage that each of the `supply_buses` held, less
    its setpoint. `seen` is as in `Timeline`. `splits` has a row for each `line` that the last readings show on a second
    busbar of its `bus`. No risk below `risk_floor` can be stated on this fit.
    """

    posterior: Posterior
    misfit: dict[str, Misfit]
    supply_buses: Annotated[Ints, "n_supply"]
    supply_pu: Annotated[Floats, "n_scan n_supply"]
    seen: pd.DataFrame | None
    hours: float
    risk_floor: float
    devices: DeviceHistory | None = None
    splits: pd.DataFrame | None = None


@dataclass(frozen=True, eq=False)
class Discovery:
    """`tests` has a row for each tested parameter: `TEST_COLUMNS` and `discovered`. `error` is a standard error.

    `meters` has a verdict on each meter. `untested` names the kinds of parameter that no meter tests.
    """

    tests: pd.DataFrame
    meters: pd.DataFrame
    ratings: RatingFit | None = None
    grid: GridFit | None = None
    untested: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def found(self, ids: pd.Index, *kinds: str) -> Ints:
        """The positions among `ids` of the discovered parameters of these kinds."""
        return ids.get_indexer(self.tests["id"][self.tests["discovered"] & self.tests["kind"].isin(kinds)])
