import os

# Before NumPy loads: the tests run in parallel, and their matrices are small.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
