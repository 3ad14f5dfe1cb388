"""Sequential quasi-Monte Carlo: the filter's `plan`, its evenly spread `points`, and the `ordering` of its cloud."""
