import numpy as np
import pytest

from hspinn_lightning.geometry.moment_fitting import thinned


@pytest.mark.parametrize("flat", [None, 0.0, 0.01, 0.055])
def test_thinning_keeps_the_moments_of_each_block(flat):
    """Also on a plane whose coordinate differs from its own mean by rounding."""
    random = np.random.default_rng(0)
    block = random.permutation(np.repeat([7, 2, 5], [3000, 40, 900]))
    points, weights = random.random((len(block), 3)), random.random(len(block)) ** 3
    if flat is not None:
        points[:, 2] = flat
    kept, found = thinned(block, points, weights, 150)
    assert (np.diff(kept) > 0).all() and (found > 0).all()
    assert np.bincount(block[kept])[[2, 5, 7]] == pytest.approx([40, 150, 150], abs=5)
    np.testing.assert_array_equal(found[block[kept] == 2], weights[block == 2])
    cubic = (points @ [1, -2, 0.5] + 0.3) ** 3
    assert np.bincount(block[kept], found * cubic[kept]) == pytest.approx(np.bincount(block, weights * cubic))
