"""Turns a Python function of one particle into vector machine code over many. Internal, and ignorant of filters.

A kernel's *body* takes a `Lane`, through which it reads and writes ports (blocks of memory) and draws random
numbers. The same body runs in three ways: traced on symbols and compiled, particle by particle on floats, or
once on whole arrays. `ops` holds the few operations that work on all three kinds of value.

The `frontend` records a body, and the users' code that it calls, on a tape (`ir`). The `backend` makes machine code
of that, and the `runtime` calls it.
"""

from smc.compiler import stamps as stamps  # first, so that it reads the sources before any of them is imported
