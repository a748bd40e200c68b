import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

import hoerg_torch as ho

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(params=["portable", "numba"])
def device(request):
    """Runs a test under each back end, and gives the device that its tensors belong on."""
    with ho.backend(request.param):
        yield torch.device("cpu")


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("HOERG_DATA"):
        pytest.skip("set HOERG_DATA to the folder of public data")
    return Path(os.environ["HOERG_DATA"])
