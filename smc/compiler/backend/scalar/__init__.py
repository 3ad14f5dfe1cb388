"""Hand-written loops over raw memory, taken straight to LLVM.

numba spends several seconds on the filter loop, nearly all in stages that integers, floats and addresses do not need.
So a function that uses nothing else is translated here, in a tenth of the time, and any other is left to numba. The
same source must give the same numbers either way; whatever might not is refused, with `BeyondScalars`.
"""
