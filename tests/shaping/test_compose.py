import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "scripts" / "compose-check"


@pytest.mark.root
@pytest.mark.slow
@pytest.mark.timeout(1800)
def test_the_compose_testbed_trains_with_a_class_for_each_flow():
    done = subprocess.run([sys.executable, SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-3000:]
    assert "Trained in containers" in done.stdout
