"""Stand-ins for ssh, for torch and for agents, so that these tests need no root, no GPU and little time."""

import os
import sys
from concurrent.futures import Future
from pathlib import Path

from dgtp_launch.spec.hosts import Host

# Runs the command as sshd would: through the login shell, in the host's home.
_SSH = """#!/bin/sh
while [ "$1" != -- ]; do shift; done
export HOME="$HOMES/$2"
cd "$HOME" || exit 255
[ ! -e before-login ] || . ./before-login
exec "$SHELL" -c "$3"
"""
# The zygote with these in place of torch and the tasks.
_WITHOUT_TORCH = """
import sys, time, types
if any("zygote_main" in word for word in sys.orig_argv):
    time.sleep(LOAD_SECONDS)
    torch = sys.modules["torch"] = types.ModuleType("torch")
    torch.cuda = types.SimpleNamespace(device_count=lambda: 0)
    torch.backends = types.SimpleNamespace(cuda=types.SimpleNamespace(is_built=lambda: False))
    sys.modules["dgtp_launch.tasks.main"] = types.ModuleType("main")
"""


def without_torch(folder, load_seconds=0):
    """A folder for PYTHONPATH, with which loading torch costs no CPU time."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "sitecustomize.py").write_text(_WITHOUT_TORCH.replace("LOAD_SECONDS", str(load_seconds)))
    return folder


class Lab:
    """Hosts that are folders of this machine."""

    def __init__(self, folder, monkeypatch):
        self._homes = folder / "homes"
        (folder / "bin").mkdir()
        (folder / "bin/ssh").write_text(_SSH)
        (folder / "bin/ssh").chmod(0o755)
        monkeypatch.setenv("PATH", f"{folder}/bin:{os.environ['PATH']}")
        monkeypatch.setenv("HOMES", str(self._homes))
        monkeypatch.setenv("SHELL", "/bin/sh")
        for name in ("DGTP_DATA_DIR", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"):
            monkeypatch.delenv(name, raising=False)

    def host(self, name, **settings):
        self.home(name).mkdir(parents=True, exist_ok=True)
        usual = {"addr": "127.0.0.1", "bw": "1gbit", "python": sys.executable}
        return Host.model_validate({"host": name, "name": name, **usual, **settings})

    def home(self, name) -> Path:
        return self._homes / name

    def before_login(self, name, script):
        (self.home(name) / "before-login").write_text(script + "\n")


class Agent:
    """Answers each request at once, with what `answer` returns or raises."""

    install_advice = "Install."

    def __init__(self, host, answer):
        self.host, self._answer, self.asked = host, answer, []

    def call(self, request):
        self.asked.append(request)
        reply = Future()
        try:
            reply.set_result(self._answer(request))
        except Exception as error:
            reply.set_exception(error)
        return reply
