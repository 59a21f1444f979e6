"""Type aliases."""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

FloatArray: TypeAlias = NDArray[np.float64]
IntArray: TypeAlias = NDArray[np.intp]
BoolArray: TypeAlias = NDArray[np.bool_]

# A pandas or polars DataFrame, a polars LazyFrame, an Arrow table or a mapping of arrays.
Frame: TypeAlias = Any
Names: TypeAlias = str | Sequence[str]
Seed: TypeAlias = int | np.random.SeedSequence | np.random.BitGenerator | np.random.Generator | None
MissingRule: TypeAlias = Literal["raise", "omit"]
