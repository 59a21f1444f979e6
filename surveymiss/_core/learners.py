"""Users' own fit-and-predict objects."""

import copy
from typing import Any

import numpy as np


def seeded_copy(learner: Any, rng: np.random.Generator) -> Any:
    """A copy, with any scikit-learn `random_state` that is unset filled in, so one seed gives one result."""
    learner = copy.deepcopy(learner)
    if hasattr(learner, "get_params") and hasattr(learner, "set_params"):
        unset = [
            name for name, value in learner.get_params().items() if name.endswith("random_state") and value is None
        ]
        learner.set_params(**{name: int(rng.integers(2**31)) for name in unset})
    return learner
