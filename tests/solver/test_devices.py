import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize(
    ("count", "file"), [(3, "solver/on_three_devices.py"), (4, "turbulence/on_four_devices.py")]
)
def test_several_devices(count, file):
    """JAX fixes the number of devices when it starts, so these tests get a process of their own."""
    tests = Path(__file__).parents[1] / file
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "--tb=short", tests],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": str(count), "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
