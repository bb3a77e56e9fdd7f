"""Settings shared by every test: one thread, no display, repeatable property tests."""

import os

# Read when torch and matplotlib load, and inherited by the processes that tests start.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"
os.environ["MPLBACKEND"] = "Agg"


def pytest_configure():
    from hypothesis import settings

    settings.register_profile(
        "quick", max_examples=25, derandomize=True, deadline=None, database=None
    )
    settings.load_profile("quick")
