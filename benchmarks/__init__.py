"""How fast agepop is, beside other solvers. Run `python -m benchmarks` in a checkout."""

import os

# Before NumPy is imported, here and in every process started from here.
for _library in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
    os.environ[f"{_library}_NUM_THREADS"] = "1"
