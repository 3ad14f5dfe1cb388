"""A level that drifts as a random walk, seen through noise."""

import smc


class LocalLevel(smc.LinearGaussian):
    """The local level model (Durbin and Koopman, 2012, chapter 2). Each row is one step, whatever the time between.

    The defaults are the maximum likelihood values for the `nile` data, whose log-likelihood is then -641.5856.
    """

    level_variance: float = 1469.1
    observation_variance: float = 15099.0
    first_mean: float = 0.0
    first_variance: float = 1e7

    states = ("level",)
    F = H = 1.0

    Q = property(lambda self: self.level_variance)
    R = property(lambda self: self.observation_variance)
    initial_mean = property(lambda self: self.first_mean)
    initial_cov = property(lambda self: self.first_variance)

    def __post_init__(self) -> None:
        for name in ("level_variance", "observation_variance", "first_variance"):
            if getattr(self, name) < 0:
                raise smc.ParameterError(f"LocalLevel's {name} cannot be negative; got {getattr(self, name)}.")
