"""Writing a network back into the files that it was read from."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tcr.io.networks.archives import Files
from tcr.io.networks.differences import refuse_unwritten
from tcr.io.networks.faults import Faults
from tcr.io.networks.powsybl.write import write_case
from tcr.io.networks.psse import net as psse
from tcr.io.networks.psse.write import write_psse
from tcr.io.networks.read import open_powsybl, read_files
from tcr.model.aliases import former_ids, renamed
from tcr.model.network import Network
from tcr.model.switchgear import separated


def write_files(files: Files, wanted: Network) -> Files:
    """One case's files, with each value changed in which `wanted` differs. What they cannot hold is refused by name.

    `wanted` has no changes. It may have more elements than the files, if they are out of service.
    """
    first = next(iter(files))
    faults = Faults(str(first))
    if first.suffix.lower() in psse.SUFFIXES:
        wanted = _under_ids_of(read_files(files, faults.file), wanted)
        return {first: write_psse(files[first], faults.file, wanted)}

    with np.errstate(all="ignore"):
        model, saved = open_powsybl(files, faults.file)
        wanted = _under_ids_of(saved, wanted)
        written = write_case(files, model, separated(saved, wanted.lines.index, strict=False), wanted, faults)
        read_again = read_files(written, faults.file)
        refuse_unwritten(separated(read_again, wanted.lines.index, strict=False), wanted, faults)
    return written


def _under_ids_of(saved: Network, wanted: Network) -> Network:
    """Undo the aliases of which the file has the old id."""
    former = former_ids(saved, wanted.aliases)
    used = [(new, old, kind) for kind, olds in former.items() for new, old in olds.items()]
    return renamed(wanted, pd.DataFrame(used, columns=["old", "new", "kind"])) if used else wanted
