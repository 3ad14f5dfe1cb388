"""Profile likelihoods: `points` maximises over the other parameters, and `results` smooths what it finds."""
