import pytest

import hspinn_lightning as hs


@pytest.fixture
def solved(train):
    """The solution of a problem, as a user loads it. Its run is its attribute `run`."""

    def solved(pde, **settings):
        run = train(pde, **settings)
        solution = hs.load(run.folder)
        solution.run = run
        return solution

    return solved
