"""Which hosts a command uses: those of the hosts file, the nodes of a Slurm allocation, or loopback."""

from dgtp_launch.cluster.slurm import allocation
from dgtp_launch.spec.errors import InputError, suggestion
from dgtp_launch.spec.hosts import Host, read_hosts
from dgtp_launch.spec.job import Job
from dgtp_launch.spec.progress import Progress

_NAMED_NODES = 8


def uses_slurm(job: Job) -> bool:
    """A command that `srun` started has its own step's resources, and not the whole allocation's."""
    return job.connect == "slurm" or (_could_use_slurm(job) and not allocation.step_tasks())


def _could_use_slurm(job: Job) -> bool:
    return job.connect == "auto" and not job.hosts and allocation.has_several_nodes()


def hosts_of(job: Job, progress: Progress) -> list[Host]:
    if not uses_slurm(job):
        if _could_use_slurm(job):
            progress.note("Under srun only this node is used. Leave out srun to use the whole allocation.")
        return read_hosts(job.hosts)
    hosts = allocation.granted_hosts()
    if job.hosts:
        nodes = {host.name: host for host in hosts}
        hosts = [_granted(listed, nodes, job) for listed in read_hosts(job.hosts)]
    names = ", ".join(host.name for host in hosts[:_NAMED_NODES])
    more = f" and {len(hosts) - _NAMED_NODES} more" if len(hosts) > _NAMED_NODES else ""
    progress.note(f"Using Slurm's job {allocation.job_id()}, on {names}{more}.")
    return hosts


def _granted(listed: Host, nodes: dict[str, Host], job: Job) -> Host:
    """A hosts file chooses among the nodes, and adds its settings to them."""
    if not (node := nodes.get(listed.host)):
        raise InputError(
            f"{job.hosts}: {listed.host} is not a node of Slurm's job {allocation.job_id()}. "
            + suggestion(listed.host, nodes)
        )
    if listed.user or listed.port:
        raise InputError(f"{job.hosts}: {listed.host} has a user or a port, which only SSH takes. Remove it.")
    if node.gpus == 0 and (listed.gpus or listed.gpu_ids):
        raise InputError(
            f"{job.hosts}: Slurm granted no GPU on {listed.host}. Ask for some with --gpus-per-node."
        )
    return listed.model_copy(update={"grant": node.grant, "gpus": 0 if node.gpus == 0 else listed.gpus})
