"""Running the system's tools."""

import shlex
import subprocess

from dgtp_launch.spec.errors import RunError


def run(*argv: object, stdin: str = "") -> str:
    words = [str(word) for word in argv]
    done = subprocess.run(words, input=stdin, capture_output=True, text=True)
    if done.returncode:
        raise RunError(f"{shlex.join(words)} failed: {done.stderr.strip()}")
    return done.stdout


def ip(namespace: str, *commands: str) -> None:
    run("ip", "-n", namespace, "-batch", "-", stdin="\n".join(commands))
