"""Type aliases used across the package."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # a scipy.sparse.csr_array; scipy ships no annotations
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None
