import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

# The tests' many kernels stay out of the user's own cache.
os.environ.setdefault("SSM_DCC_CACHE", str(Path(__file__).parents[1] / ".pytest_cache" / "kernels"))
matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
