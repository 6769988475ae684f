"""The ways to start an agent: as a child, through SSH, or through Slurm's `srun`."""

import socket

from dgtp_launch.cluster.starters.base import Starter
from dgtp_launch.cluster.starters.loopback import LoopbackStarter
from dgtp_launch.cluster.starters.srun import SrunStarter
from dgtp_launch.cluster.starters.sshd import SshStarter
from dgtp_launch.spec.hosts import Host
from dgtp_launch.spec.job import Job

__all__ = ["Starter", "starter_for"]


def starter_for(host: Host, job: Job, zygote: socket.socket | None = None) -> Starter:
    if host.loopback:
        return LoopbackStarter(host, job, zygote)
    return (SrunStarter if host.grant else SshStarter)(host, job)
