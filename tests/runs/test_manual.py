"""The README and the docs, followed word for word."""

import os
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from dgtp_launch.cli.options import JOB_FLAGS
from dgtp_launch.spec.hosts import read_hosts
from dgtp_launch.spec.job import flag_name
from tests.data.ogb_folder import write_products
from tests.running import REPOSITORY, cli, summary_of

PAGES = [REPOSITORY / "README.md", *sorted((REPOSITORY / "docs").glob("*.md"))]


def blocks(page, language):
    found = re.findall(r"^```(\w*)\n(.*?)^```", (REPOSITORY / page).read_text(), re.DOTALL | re.MULTILINE)
    return [text for named, text in found if named == language]


def launches(page):
    """The arguments of each `scripts/run` line."""
    lines = [shlex.split(line, comments=True) for text in blocks(page, "sh") for line in text.splitlines()]
    return [words[1:] for words in lines if words[:1] == ["scripts/run"]]


@pytest.fixture
def checkout(tmp_path):
    for name in ("examples", "configs"):
        (tmp_path / name).symlink_to(REPOSITORY / name)
    return tmp_path


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


def test_the_reference_has_every_flag():
    reference = (REPOSITORY / "docs/reference.md").read_text()
    assert [key for key in JOB_FLAGS if f"`{flag_name(key)}`" not in reference] == []


def test_the_example_hosts_file_reads(tmp_path):
    (tmp_path / "hosts.txt").write_text(blocks("docs/cluster.md", "")[0])
    assert len(read_hosts(tmp_path / "hosts.txt")) == 3


@pytest.mark.slow
@pytest.mark.parametrize("page", ["docs/reference.md", "docs/models.md"])
def test_commands_on_loopback(checkout, page):
    printed = [cli(*arguments, cwd=checkout).stdout for arguments in launches(page)]
    assert "Test accuracy" in printed[-1]


@pytest.mark.slow
def test_the_python_examples(checkout):
    for page in ("docs/data.md", "docs/models.md"):
        subprocess.run([sys.executable, "-c", *blocks(page, "python")], cwd=checkout, check=True)
    assert summary_of(checkout / "runs/api")["status"] == "done"
    assert "1,000 nodes" in cli("partition", "--dataset", "graph.npz", cwd=checkout).stderr


@pytest.mark.root
@pytest.mark.slow
def test_commands_on_a_cluster(checkout, two_hosts, data_dir):
    write_products(data_dir)
    listed = two_hosts.hosts_file.read_text()
    (checkout / "hosts.txt").write_text(listed)
    (checkout / "fewer.txt").write_text(listed.splitlines()[0])
    commands = [words for words in launches("README.md") + launches("docs/cluster.md") if "--hosts" in words]
    for arguments in dict.fromkeys(map(tuple, commands)):
        cli(*arguments, "--ssh-config", two_hosts.ssh_config, cwd=checkout)
    assert list(summary_of(checkout / "runs/ogbn-products")["shaping"]) == two_hosts.addresses[:1]


@pytest.mark.root
@pytest.mark.slow
def test_a_newcomer_without_root_trains_the_demo_in_a_fresh_clone():
    with tempfile.TemporaryDirectory() as home:
        subprocess.run(["git", "clone", "-q", "--no-hardlinks", REPOSITORY, Path(home, "clone")], check=True)
        subprocess.run(["chown", "-R", "65534:65534", home], check=True)
        package_settings = {
            k: v for k, v in os.environ.items() if re.search("^PIP_|_proxy$", k, re.IGNORECASE)
        }
        as_nobody = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]
        first_command = blocks("README.md", "sh")[0].splitlines()[0]
        done = subprocess.run(
            [*as_nobody, "sh", "-c", first_command],
            cwd=Path(home, "clone"),
            env={"HOME": home, "PATH": "/usr/bin:/bin", **package_settings},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        assert summary_of(Path(home, "clone/runs/demo"))["test_accuracy"] > 0.7


def test_an_unsupported_python_is_told_the_way_out(tmp_path):
    (tmp_path / "scripts").mkdir()
    for name in ("scripts/run", "scripts/environment.sh", "pyproject.toml", "constraints.txt"):
        (tmp_path / name).symlink_to(REPOSITORY / name)
    # A real interpreter, which claims to be an older one.
    (tmp_path / "sitecustomize.py").write_text("import sys; sys.version_info = (3, 9, 0)")
    older = os.environ | {"PYTHON": sys.executable, "PYTHONPATH": str(tmp_path)}
    done = subprocess.run([tmp_path / "scripts/run"], env=older, capture_output=True, text=True)
    assert done.returncode == 2
    assert "PYTHON=/path/to/python3.13" in done.stderr
    assert not (tmp_path / ".venv").exists()
