"""Install this checkout's dgtp-launch, with the tested versions, on every host over SSH and without root."""

import argparse
import shutil
import subprocess
import sys
import tarfile
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from dgtp_launch.cluster.ssh import INSTALL_FOLDER, ssh_command
from dgtp_launch.spec.errors import InputError, LaunchError, RunError
from dgtp_launch.spec.hosts import Host, read_hosts

REPOSITORY = Path(__file__).resolve().parent.parent
CONSTRAINTS = REPOSITORY / "constraints.txt"

# Joined into one line, so that any login shell passes it on. The archive arrives on its input.
INSTALL = """
set -e; umask 077; venv=$HOME/$1; index=$2; shift 2; found=;
for python; do
"$python" -c "import sys; sys.exit(sys.version_info[:2] not in ((3, 10), (3, 11)))" </dev/null 2>/dev/null
&& found=$python && break; done;
[ -n "$found" ] || { echo "No Python 3.10 or 3.11 was found. Name one with --python."; exit 1; };
mkdir -p "$venv"; work=$(mktemp -d "$venv.XXXXXX"); remove() { rm -rf "$work"; }; trap remove EXIT;
tar -x -C "$work"; cd "$work"; "$found" -m venv "$venv";
"$venv/bin/python" -m pip install -q --no-cache-dir $index -f wheels -c constraints.txt dgtp_launch-*.whl;
"$venv/bin/python" -m pip install -q --no-cache-dir --no-index --no-deps --force-reinstall dgtp_launch-*.whl
"""


def pip_wheel(*arguments: str | Path) -> None:
    done = subprocess.run([sys.executable, "-m", "pip", "wheel", *arguments], capture_output=True, text=True)
    if done.returncode:
        raise RunError("pip could not collect the wheels:\n" + "\n".join(done.stderr.splitlines()[-10:]))


def pack(work: Path, wheels: Path | None) -> Path:
    """Our own wheel is built now, unless the wheel folder brings one and so spares us the internet."""
    if wheels and not any(wheels.glob("*.whl")):
        raise InputError(f"{wheels} holds no wheels. Fill it with scripts/install-hosts --download {wheels}.")
    if brought := sorted(wheels.glob("dgtp_launch-*.whl")) if wheels else []:
        shutil.copy(brought[-1], work)
    else:
        pip_wheel("--no-deps", "-w", work, REPOSITORY)
    (own,) = work.glob("*.whl")
    with tarfile.open(archive := work / "install.tar", "w", dereference=True) as tar:
        tar.add(own, own.name)
        tar.add(CONSTRAINTS, CONSTRAINTS.name)
        tar.add(wheels or work, "wheels", recursive=bool(wheels))
    return archive


def install(host: Host, archive: Path, options: argparse.Namespace) -> bool:
    pythons = [options.python] if options.python else ["python3.11", "python3.10", "python3"]
    script = " ".join(INSTALL.split())
    remote = ["sh", "-c", script, "sh", INSTALL_FOLDER, "--no-index" if options.wheels else "", *pythons]
    with archive.open("rb") as content:
        command = ssh_command(host, options.ssh_config, remote)
        done = subprocess.run(command, stdin=content, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    if done.returncode:
        said = "".join(f"\n  {line}" for line in done.stdout.decode(errors="replace").splitlines()[-10:])
        print(f"{host.name}: not installed.{said}", file=sys.stderr)
    else:
        unused = " Remove python= from its line to use it." if host.python else ""
        print(f"{host.name}: installed in ~/{INSTALL_FOLDER}.{unused}")
    return not done.returncode


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/install-hosts", description=__doc__)
    action = parser.add_mutually_exclusive_group(required=True)
    action.add_argument("--hosts", type=Path, metavar="FILE")
    action.add_argument("--download", type=Path, metavar="DIR", help="only fill a wheel folder, for --wheels")
    parser.add_argument("--ssh-config", type=Path, metavar="FILE")
    parser.add_argument("--wheels", type=Path, metavar="DIR", help="for hosts that have no internet")
    parser.add_argument("--python", metavar="PATH", help="the hosts' Python 3.10 or 3.11")
    options = parser.parse_args()
    if options.download:
        pip_wheel("-c", CONSTRAINTS, "-w", options.download, REPOSITORY)
        print(f"The wheels are in {options.download}.")
        return 0
    hosts = read_hosts(options.hosts)
    with tempfile.TemporaryDirectory() as work, ThreadPoolExecutor(8) as pool:
        archive = pack(Path(work), options.wheels)
        return int(not all(list(pool.map(lambda host: install(host, archive, options), hosts))))


if __name__ == "__main__":
    try:
        sys.exit(main())
    except LaunchError as error:
        print(error, file=sys.stderr)
        sys.exit(error.exit_status)
