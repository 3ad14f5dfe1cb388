"""SMC^2: a particle sampler over the parameters, with a filter nested in each of its particles.

`smc2` has the verbs, `algorithm` what is done at a row, and `population` the particles and their filters.
"""
