"""Each host's sshd and account, and the client's files."""

import shlex
import shutil
import time
from pathlib import Path

from dgtp_launch.spec.errors import RunError

from .commands import run

REPOSITORY = Path(__file__).resolve().parents[2]
ACCOUNT = "dgtp-test"
ACCOUNT_ID = 54321
ADMINISTRATORS_HELPER = Path("/usr/local/bin/dgtp-shape")

Commands = list[list[object]]


def account_mounts(folder: Path, home: Path, shell: Path, helper: Path | None) -> Commands:
    """Commands that give one host an ordinary account. With `helper`, as docs/shaping.md sets sudo up."""
    etc = folder.parent / "etc" / folder.name
    etc.mkdir(parents=True, exist_ok=True)
    sudoers = (
        f'Defaults env_reset, !fqdn, loglinelen=0, logfile="{folder.parent}/sudo.log"\nroot ALL=(ALL) ALL\n'
    )
    commands: Commands = []
    if helper:
        sudoers += f'{ACCOUNT} ALL=(root) NOPASSWD: {ADMINISTRATORS_HELPER} ""\n'
        layers = f"lowerdir=/mnt:{ADMINISTRATORS_HELPER.parent}"
        commands += [
            ["mount", "-t", "tmpfs", "-o", "mode=755", "helper", "/mnt"],
            ["cp", helper, "/mnt"],
            ["mount", "-t", "overlay", "-o", layers, "helper", ADMINISTRATORS_HELPER.parent],
            ["umount", "/mnt"],
        ]
    else:
        sudoers += "Defaults !authenticate, !mail_no_user\n"  # or sudo -n gives up before it logs the refusal
    user = f"{ACCOUNT}:*:{ACCOUNT_ID}:{ACCOUNT_ID}::{home}:{shell}\n"
    (etc / "passwd").write_text(Path("/etc/passwd").read_text() + user)
    (etc / "group").write_text(Path("/etc/group").read_text() + f"{ACCOUNT}:*:{ACCOUNT_ID}:\n")
    (etc / "sudoers").write_text(sudoers)
    (etc / "sudoers").chmod(0o440)
    present = [file for file in etc.iterdir() if Path("/etc", file.name).exists()]
    return commands + [["mount", "--bind", file, f"/etc/{file.name}"] for file in present]


def needed_folders(directory: Path, python: Path) -> list[Path]:
    prefixes = run(python, "-c", "import sys; print(sys.prefix); print(sys.base_prefix)").splitlines()
    return [*(Path(prefix).resolve() for prefix in prefixes), REPOSITORY, directory]


def joining(cgroup: Path | None) -> list[object]:
    """The words before a command that is to run in the cgroup."""
    return ["sh", "-ec", 'echo $$ >"$0"; exec "$@"', cgroup / "cgroup.procs"] if cgroup else []


def opening_mounts(directory: Path, python: Path) -> Commands:
    """A folder such as /root may hide the interpreter. Cover it with one that shows only what is needed."""
    commands: Commands = []
    needed = needed_folders(directory, python)
    closed = {parent for path in needed for parent in path.parents if not parent.stat().st_mode & 0o001}
    for folder in sorted(closed):
        commands.append(["mount", "-t", "tmpfs", "-o", "mode=755", "cover", "/mnt"])
        for child in {path.relative_to(folder).parts[0] for path in needed if folder in path.parents}:
            commands.append(["mount", "--rbind", "-o", "X-mount.mkdir", folder / child, f"/mnt/{child}"])
        commands.append(["mount", "--move", "/mnt", folder])
    return commands


def start_sshd(
    namespace: str, folder: Path, home: Path, mounts: Commands, cgroup: Path | None = None, jump: bool = False
) -> None:
    """`folder` has sshd's own files. A jump host keeps sshd's default limit on logins under way."""
    (folder / "sshd_config").write_text(
        f'HostKey "{folder.parent}/host_key"\nAuthorizedKeysFile "{folder.parent}/client_key.pub"\n'
        f'PidFile "{folder}/sshd.pid"\nSetEnv "DGTP_DATA_DIR={home}/data" "HOME={home}"\n'
        "StrictModes no\nUsePAM no\nPasswordAuthentication no\nKbdInteractiveAuthentication no\n"
        "Subsystem sftp internal-sftp\n" + ("" if jump else "MaxStartups 100\n")
    )
    (folder / "sshd.pid").unlink(missing_ok=True)
    commands: Commands = [
        ["mount", "--make-rprivate", "/"],
        ["mount", "-t", "tmpfs", "shm", "/dev/shm"],
        *mounts,
        ["exec", shutil.which("sshd"), "-f", folder / "sshd_config", "-E", folder / "sshd.log"],
    ]
    script = "\n".join(shlex.join(map(str, command)) for command in commands)
    # The cgroup first, since `ip netns exec` hides it under a new /sys.
    run(*joining(cgroup), "ip", "netns", "exec", namespace, "sh", "-ec", script)
    deadline = time.monotonic() + 20
    while not (folder / "sshd.pid").exists():  # sshd writes it once it listens
        if time.monotonic() > deadline:
            raise RunError(f"sshd did not start in {namespace}. See {folder / 'sshd.log'}.")
        time.sleep(0.01)


def write_client_files(
    directory: Path, addresses: list[str], own_address: str, user: str, jump: str | None
) -> None:
    host_key = (directory / "host_key.pub").read_text()
    (directory / "known_hosts").write_text(f"{','.join(filter(None, [*addresses, jump]))} {host_key}")
    # With BindAddress, a configuration that outlives its testbed fails before it sends anything.
    (directory / "ssh_config").write_text(
        f'Host *\n  User {user}\n  IdentityFile "{directory}/client_key"\n  IdentitiesOnly yes\n'
        f'  UserKnownHostsFile "{directory}/known_hosts"\n  StrictHostKeyChecking yes\n'
        f"  BindAddress {own_address}\n  KexAlgorithms curve25519-sha256\n"
        + (f"Host * !{jump}\n  ProxyJump [{jump}]\n" if jump else "")
    )
