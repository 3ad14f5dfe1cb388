"""The compiled loops: the one filter loop, moments, resampling, threads and the Kalman step. Internal."""
