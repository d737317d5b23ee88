"""What a run needs in order to go on from a step."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Checkpoint:
    """One step's unknowns in physical units.

    Each array in `cells` has one row per cell that the rank owns. A row does not depend on how
    the mesh is partitioned, so any number of ranks can take it up.
    """

    step: int
    time: float
    cells: dict[str, NDArray[np.float64]]
    scalars: dict[str, float]
