"""An agent that is a step of the Slurm job. Each node has a step of its own, so one can be lost alone."""

import re
import sys
from pathlib import Path

from dgtp_launch.cluster.ssh import AGENT_MODULE, LOGIN_MARK, NO_PYTHON_STATUS, PYTHON_MARK
from dgtp_launch.cluster.starters.base import Starter, quoted
from dgtp_launch.spec.errors import InputError, LaunchError, RunError
from dgtp_launch.spec.interpreter import module_command

# srun takes the job's own options from these, such as its tasks on each node, and they do not suit our step.
# The others describe the launcher's machine.
_NOT_PASSED_ON = re.compile(r"SLURM_|SRUN_|SSH_CONNECTION$")
_PASSED_ON = re.compile(r"SLURM_(CONF|CONF_SERVER|CLUSTER_NAME|WORKING_CLUSTER|JWT|JOB_ID|TMPDIR)$")
_BUSY = re.compile(r"Socket timed out|Unable to contact slurm controller|temporarily (disabled|unavailable)")
# Slurm signals every process of a step. The tasks inherit the trap, so they live until a checkpoint is saved.
_START = "; ".join(
    [
        f"trap '' TERM USR2; echo; echo {LOGIN_MARK}",
        f'command -v "$1" >/dev/null || exit {NO_PYTHON_STATUS}',
        f'echo "{PYTHON_MARK}$1"; exec "$@"',
    ]
)


class SrunStarter(Starter):
    login_seconds = 300  # a node's prolog runs first, and Python starts slowly from a busy file system
    must_part = True  # killing srun kills the step

    @property
    def install_advice(self) -> str:
        if self.host.python:
            return "Correct python= in the hosts file, or remove it."
        return (
            "The nodes run the launcher's own Python. Install dgtp-launch on a file system that they share."
        )

    def command(self) -> list[str]:
        host, grant = self.host, self.host.grant
        assert grant
        step = [f"--jobid={grant.job}", f"--nodelist={host.host}", "--nodes=1", "--ntasks=1"]
        # All that the job has on the node, whatever other steps hold.
        step += ["--overlap", "--whole", "--cpu-bind=none", "--mem=0"]
        # Slurm refuses --gres=gpu:N where the nodes have unequal numbers, and takes the step's total.
        cards = [each.removeprefix("gpu:") for each in grant.gpu_requests if each.startswith("gpu:")]
        shares = [each for each in grant.gpu_requests if not each.startswith("gpu:")]
        step += [f"--gpus={','.join(cards)}"] if cards else []
        step += [f"--gres={','.join(shares)}"] if shares else []
        # Without --unbuffered, Slurm holds output back until a line ends.
        step += ["--job-name=dgtp-agent", "--mpi=none", "--export=ALL", "--unbuffered", "--quiet"]
        staging = "kept" if host.data_dir else "scratch"
        python, *words = module_command(AGENT_MODULE, str(self.job.silence_seconds), host.name, staging)
        python = str(Path(host.python).expanduser()) if host.python else python
        return ["srun", *step, "/bin/sh", "-c", _START, "sh", python, *words]

    def environment(self) -> dict[str, str]:
        kept = {
            name: value
            for name, value in super().environment().items()
            if _PASSED_ON.match(name) or not _NOT_PASSED_ON.match(name)
        }
        if self.host.data_dir:
            return kept | {"DGTP_DATA_DIR": str(Path.home() / Path(self.host.data_dir).expanduser())}
        return kept | ({"DGTP_DATA_DIR": str(self.job.data_dir)} if self.job.data_dir else {})

    def is_noise(self, line: str) -> bool:
        return line.endswith("lacks support for cpu binding")

    def was_dropped(self, errors: str) -> bool:
        return bool(_BUSY.search(errors))

    def explain(self, status: int | None, reached: bool, printed: list[str]) -> LaunchError | None:
        host = self.host
        if not reached:
            fix = f"Make `srun --overlap -N1 -n1 -w {host.host} true` work in this allocation."
            return RunError(f"Slurm starts nothing on {host.name}:{quoted(printed)}\n{fix}")
        if status == NO_PYTHON_STATUS:
            return InputError(f"{host.name} has no {host.python or sys.executable}. {self.install_advice}")
        return None
