import numpy as np
import pytest

import smc
from smc.learning.likelihood import Likelihood, read_record
from smc.learning.space import Space
from tests.learning.problems import NILE, Level


class Checked(Level):
    def __post_init__(self):
        self.r = 2 * abs(self.q) if self.r > 1e5 else self.r


@pytest.mark.parametrize("model", [Level(), Checked()])
def test_a_run_that_is_repeated_gives_the_numbers_of_a_new_filter(model):
    pf, rows = smc.ParticleFilter(model, 50), read_record(NILE[:20], None, None, None)
    space = Space(dict.fromkeys("rq", (-np.inf, np.inf)), model, None, None)
    kept = Likelihood(pf, rows, space)
    points = np.array([[9e3, 900], [2e4, 500], [2e5, 3e3], [2e5, 3e3], [9e3, -1], [2e4, 500], [3e4, 50], [2e4, 500]])
    for seed, point in enumerate(points):
        assert kept(point, seed) == Likelihood(pf, rows, space)(point, seed)
    assert kept._rerun is not None and kept.n_failures == 1
    for point in points[[5, 1, 0]]:
        kept(points[2], 0)
        assert kept.filter_at(point, 0).model.q == point[1]
        assert kept.run(kept.latest) == Likelihood(pf, rows, space)(point, 0)
