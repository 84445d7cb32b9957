import numpy as np
import pytest

import hspinn_lightning as hs


@pytest.fixture
def solve(train):
    """Like `train`, without the estimate. The result also has the `solution`, and its worst `error`."""

    def solve(pde, trainer=None, resume=None, **settings):
        run = train(pde, trainer, resume, **{"estimate": False} | settings)
        errors = np.array([each["rel_l2"] for each in run.summary["errors"].values()], dtype=float)
        run.error = errors.max() if len(errors) else None
        run.solution = hs.Solution(run.model.run.best)
        return run

    return solve
