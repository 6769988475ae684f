"""The README and the docs, followed word for word."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import typer

from dgtp_launch.cli.commands import app
from dgtp_launch.cli.options import JOB_FLAGS
from dgtp_launch.spec.hosts import read_hosts
from dgtp_launch.spec.job import flag_name
from tests.data.ogb_folder import write_products
from tests.running import REPOSITORY, cli, summary_of

PAGES = [REPOSITORY / "README.md", *sorted((REPOSITORY / "docs").glob("*.md"))]
WALKED = [
    page
    for page in PAGES
    if page.stem in ("reference", "models", "tasks", "from-pyg", "time", "using-a-model")
]
LAUNCHERS = ("scripts/run", "dgtp-launch")


def all_blocks(page):
    """Each block's language and text, but not of those after a line `<!-- not run -->`."""
    pattern = r"^(<!-- not run -->\s*)?```(\w*)\n(.*?)^```"
    found = re.findall(pattern, (REPOSITORY / page).read_text(), re.DOTALL | re.MULTILINE)
    return [(language, text) for left_out, language, text in found if not left_out]


def blocks(page, language):
    return [text for named, text in all_blocks(page) if named == language]


def commands(text):
    return [
        words
        for line in text.replace("\\\n", " ").splitlines()
        if (words := shlex.split(line, comments=True))
    ]


def launches(page):
    """The arguments of each line that starts dgtp-launch."""
    return [words[1:] for text in blocks(page, "sh") for words in commands(text) if words[0] in LAUNCHERS]


def needs_a_download(words, folder):
    name = words[words.index("--dataset") + 1] if "--dataset" in words else "demo"
    return not re.match(r"demo$|synthetic|.*[./]", name) and not (folder / name).exists()


def python(*arguments, cwd):
    done = subprocess.run([sys.executable, *arguments], cwd=cwd, capture_output=True, text=True)
    if "No module named 'dgl'" in done.stderr:
        pytest.importorskip("dgl")
    assert done.returncode == 0, done.stderr
    return done.stdout


def walk(page, folder):
    """Run what a page says to run on one machine, in order. Returns what each step printed."""
    printed = []
    for language, text in all_blocks(page):
        if language == "python":
            printed.append(python("-c", text, cwd=folder))
        for program, *words in commands(text) if language == "sh" else []:
            if Path(program).name in ("python", "python3"):
                printed.append(python(*words, cwd=folder))
            elif program in LAUNCHERS and "--hosts" not in words and not needs_a_download(words, folder):
                models = [folder / word.partition(":")[0] for word in words if ".py:" in word]
                if any(re.search(r"(?m)^(from|import) dgl", file.read_text()) for file in models):
                    pytest.importorskip("dgl")
                printed.append(cli(*words, cwd=folder).stdout)
    return printed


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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_commands_and_their_flags_exist(page):
    known = typer.main.get_command(app).commands
    for words in launches(page):
        command = known["run" if not words or words[0].startswith("-") else words[0]]
        flags = {"--help", *(flag for each in command.params for flag in (*each.opts, *each.secondary_opts))}
        assert {word.partition("=")[0] for word in words if word.startswith("--")} <= flags, words


@pytest.mark.slow
@pytest.mark.parametrize("page", WALKED, ids=lambda page: page.name)
def test_a_page_works_from_top_to_bottom(checkout, page):
    assert any("Test " in printed for printed in walk(page, checkout))
    assert "done" in [summary_of(file.parent)["status"] for file in checkout.glob("runs/*/summary.json")]


@pytest.mark.slow
def test_the_example_graph_partitions(checkout):
    python("-c", blocks("docs/data.md", "python")[0], cwd=checkout)
    assert "1,000 nodes" in cli("partition", "--dataset", "graph.npz", cwd=checkout).stderr


@pytest.mark.root
@pytest.mark.slow
def test_commands_on_a_cluster(checkout, two_hosts, data_dir):
    write_products(data_dir)
    listed = two_hosts.hosts_file.read_text()
    (checkout / "hosts.txt").write_text(listed)
    (checkout / "other-hosts.txt").write_text(listed.splitlines()[0])
    for words in dict.fromkeys(
        map(tuple, [*launches("README.md"), *launches("docs/cluster.md"), *launches("docs/faults.md")])
    ):
        if "--hosts" in words and words[0] != "install":  # that one is in test_install.py
            cli(*words, "--ssh-config", two_hosts.ssh_config, cwd=checkout)
    assert list(summary_of(checkout / "runs/ogbn-products")["shaping"]) == two_hosts.addresses[:1]
