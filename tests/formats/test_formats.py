"""What each released format version stored still opens. The samples are of a small generated graph."""

import shutil
from pathlib import Path

import pytest

from tests.running import cli, summary_of


@pytest.mark.parametrize(
    "sample", sorted(Path(__file__).parent.glob("version-*")), ids=lambda path: path.name
)
def test_a_stored_run_reports_plans_and_resumes(tmp_path, sample):
    run = shutil.copytree(sample, tmp_path / "copy") / "run"
    before = summary_of(run)

    cli("report", run)
    assert (run / "report.html").read_text().count("<svg") >= 2
    assert "Lower bound" in cli("plan", run).stdout
    printed = cli("--resume", run, "--plan", run / "plan.json", "--epochs", 3).stderr

    assert "Resuming after 6 iterations" in printed
    assert "METIS" not in printed
    assert summary_of(run)["epoch_losses"][:-1] == before["epoch_losses"]
