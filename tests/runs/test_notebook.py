"""The API in a real Jupyter kernel."""

import json

import nbformat
import psutil
import pytest
from jupyter_client.manager import start_new_kernel
from nbclient import NotebookClient

from tests.running import REPOSITORY, wait_until

pytestmark = pytest.mark.slow


def test_the_example_notebook_runs_and_draws_one_output_for_its_progress(tmp_path):
    notebook = nbformat.read(REPOSITORY / "examples/notebook.ipynb", 4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    (trained,) = (cell for cell in notebook.cells if "api.launch" in cell.source and cell.cell_type == "code")
    progress, summary = (each.data["text/html"] for each in trained.outputs)
    assert "Epoch 1/" in progress
    assert "<progress" not in progress
    assert "Test accuracy" in summary
    assert "Baseline: linear" in summary
    assert "newcomer" in notebook.cells[-1].outputs[0].data["text/plain"]


def test_an_interrupt_stops_the_run_and_leaves_nothing(tmp_path):
    manager, client = start_new_kernel(cwd=str(tmp_path))
    try:
        client.execute("from dgtp_launch import api; api.launch(out='run', epochs=100_000)")
        shown = ""
        while not ("Training</b> <progress value" in shown and "Epoch 1/" in shown):
            shown = client.get_iopub_msg(timeout=180)["content"].get("data", {}).get("text/html", "")
        started = psutil.Process(manager.provisioner.pid).children(recursive=True)
        manager.interrupt_kernel()
        assert client.get_shell_msg(timeout=120)["content"]["ename"] == "Interrupted"
        assert len(started) > 10
        wait_until(lambda: not any(each.is_running() and each.status() != "zombie" for each in started), 20)
        assert json.loads((tmp_path / "run/summary.json").read_text())["status"] == "interrupted"
        assert client.execute_interactive("1 + 1", timeout=60)["content"]["status"] == "ok"
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
