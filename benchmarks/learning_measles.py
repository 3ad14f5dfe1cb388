"""Iterated filtering on two years of simulated weekly measles reports: what a pass costs, and a fit of 5 parameters."""

import functools
import time
import warnings

import numpy as np

import smc
from benchmarks import timing
from benchmarks.timing import in_turns, sized, table, timed
from smc.distributions import EulerMultinomial, Gamma, NegativeBinomial, Poisson
from smc.learning.iterated.swarm import Swarm, checked_varying
from smc.learning.likelihood import Likelihood, averaged, read_record
from smc.learning.space import Space, read_bounds

TERMS = ((7, 100), (115, 199), (252, 300), (308, 356))  # days of the year on which schools are open
IN_TERM = 0.7589  # their share of the year
POPULATION, TURNOVER, ONSET, RECOVERY, VISITORS, SUBSTEPS = 3e6, 0.02, 45.0, 73.0, 2.0, 7  # rates are yearly
BOUNDS = {"R0": (0, None), "amplitude": (0, 1), "sigma_se": (0, None), "rho": (0, 1), "k": (0, None)}
START = {"R0": 20.0, "amplitude": 0.15, "sigma_se": 0.1, "rho": 0.3, "k": 5.0}


class Measles(smc.Model):
    """SEIR, with school terms and noise on the rate of infection, after He, Ionides and King (2010)."""

    R0: float = 30.0
    amplitude: float = 0.3  # of the terms' effect
    sigma_se: float = 0.03  # the intensity of the noise
    rho: float = 0.5  # the share of cases that are reported
    k: float = 20.0  # the reports' dispersion

    states = ("susceptible", "exposed", "infectious", "cases")

    def initial(self, step):
        return [105_000, 400, 300, 0]

    def transition(self, x, step):
        susceptible, exposed, infectious, cases, dt = x[0], x[1], x[2], 0.0, step.dt / SUBSTEPS
        for left in range(SUBSTEPS, 0, -1):
            day = 365.25 * ((step.time - left * dt) % 1)
            at_school = any(first <= day <= last for first, last in TERMS)
            season = 1 + self.amplitude * (1 / IN_TERM - 1 if at_school else -1)
            noise = step.draw(Gamma(dt / self.sigma_se**2, dt / self.sigma_se**2))
            force = self.R0 * (RECOVERY + TURNOVER) * season * noise * (infectious + VISITORS) / POPULATION
            infected = step.draw(EulerMultinomial(susceptible, [force, TURNOVER], dt))
            fallen_ill = step.draw(EulerMultinomial(exposed, [ONSET, TURNOVER], dt))
            recovered = step.draw(EulerMultinomial(infectious, [RECOVERY, TURNOVER], dt))
            susceptible += step.draw(Poisson(TURNOVER * POPULATION * dt)) - infected.sum()
            exposed += infected[0] - fallen_ill.sum()
            infectious += fallen_ill[0] - recovered.sum()
            cases += recovered[0]
        return [susceptible, exposed, infectious, cases]

    def observation(self, x, step):
        return NegativeBinomial(self.rho * x[3] + 1e-6, self.k)


def pass_over_run(pf, data, bounds):
    space = Space(read_bounds(bounds), pf.model, None, None)
    likelihood, free = Likelihood(pf, read_record(data, None, None, None), space), space.free_start
    swarm = Swarm(pf, checked_varying(likelihood, free), pf.n_particles)
    one_pass = functools.partial(swarm.run, likelihood.rows, free[:, None], 0.002 * np.eye(len(free)), 0)
    runs = in_turns({"pass": one_pass, "run": lambda: pf.reset().run(data)}, rounds=15)
    return f"{1e3 * runs['pass'].seconds:.1f}", f"{1e3 * runs['run'].seconds:.1f}", runs["pass"].over(runs["run"])


def main(argv=None):
    given = timing.parse(__doc__, ("--no-fit", {"action": "store_true", "help": "time only a pass"}), argv=argv)
    n, times = sized(1000, 50), np.arange(sized(100, 5)) / 52
    data = smc.Data(Measles().simulate(len(times), times=times, seed=1).observations, times)
    pf, level = smc.ParticleFilter(Measles(), n, seed=0), smc.ParticleFilter(smc.models.LocalLevel(), n, seed=0)
    variances = dict.fromkeys(("level_variance", "observation_variance"), (0, None))
    rows = [("measles", *pass_over_run(pf, data, BOUNDS))]
    rows.append(("Nile", *pass_over_run(level, smc.datasets.load("nile"), variances)))
    table(("model", "ms a pass", "ms a plain run", "ratio"), rows)
    if given.no_fit:
        return
    with warnings.catch_warnings(action="ignore", category=smc.SMCWarning):
        options = {"parameters": BOUNDS, "start": START, "method": "iterated", "n_iterations": sized(None, 4)}
        began = time.process_time()
        seconds, fitted = timed(functools.partial(smc.fit, pf, data, **options))
        work = time.process_time() - began
    height, error = averaged([pf.reset(seed=seed).run(data).log_likelihood for seed in range(30)])
    rows = [("start", *START.values(), "", "")]
    rows.append(("truth", *Measles().parameters.values(), f"{height:.2f} ± {error:.2f}", ""))
    found = f"{fitted.log_likelihood:.2f} ± {fitted.log_likelihood_error:.2f}"
    rows.append(("fit", *(f"{value:.3g}" for value in fitted.parameters.values()), found, f"{work:.0f}"))
    table(("", *BOUNDS, "log-likelihood", "processor seconds"), rows)
    print(f"The fit took {seconds:.0f} s by the clock.")
    print(*fitted.problems(), sep="\n")


if __name__ == "__main__":
    main()
