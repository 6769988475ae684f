"""The stages of a run, in order."""

from pathlib import Path

from dgtp_launch.cluster.cluster import Cluster
from dgtp_launch.cluster.probing.probe import find_devices, probe, resources_of
from dgtp_launch.cluster.roster import hosts_of
from dgtp_launch.report.folder import RunFolder
from dgtp_launch.report.page import write_report
from dgtp_launch.report.summary import Summary
from dgtp_launch.run.defaults import choose_defaults
from dgtp_launch.run.inputs.flags import check_inputs
from dgtp_launch.run.inputs.model_code import read_model_code
from dgtp_launch.run.inputs.model_trial import preload
from dgtp_launch.run.inputs.parts import partition_for_hosts
from dgtp_launch.run.inputs.workers import free_memory_bytes, require_room_for_workers
from dgtp_launch.run.log import LoggedProgress
from dgtp_launch.run.requeue import for_granted_nodes, record_submission
from dgtp_launch.run.run import Run
from dgtp_launch.run.setup import Setup
from dgtp_launch.run.signals import Signals
from dgtp_launch.run.site import Site
from dgtp_launch.spec.job import Job
from dgtp_launch.spec.progress import Progress


def run_job(
    job: Job,
    resumed: RunFolder | None,
    shown: Progress,
    started: float,
    profile_only: bool,
    frames: Path | None = None,
) -> Summary:
    """`frames` is a folder with the caller's own data, which the run is to keep."""
    hosts, code = hosts_of(job, shown), read_model_code(job, resumed)
    check_inputs(job)
    asked = job = for_granted_nodes(job, hosts, shown) if resumed else job

    with (
        LoggedProgress(shown) as progress,
        Signals() as signals,
        Cluster(hosts, job, signals.relay) as cluster,
    ):
        # On one machine the graph is read while torch loads, unless the GPUs may refuse the job.
        is_eager = hosts[0].loopback and not job.workers and job.device != "cuda"
        probed = probe(cluster, progress, None if is_eager else job.device)
        require_room_for_workers(job, resources_of(probed), free_memory_bytes(probed))
        preload(code, probed)
        data = partition_for_hosts(job, probed, resumed, progress)
        if is_eager:
            find_devices(probed, progress, job.device)
        chosen: list[str] = []
        if not resumed:
            job, chosen = choose_defaults(Setup(job, code, data, progress, hosts=resources_of(probed)))
        site = Site(cluster, probed, Setup(job, code, data, progress))  # tries the model, stages, shapes

        def stages() -> None:
            if profile_only:
                run.profile()
            else:
                run.place()  # by a plan or a profile that is there already
                run.train()  # which otherwise profiles its first iterations, and plans from them
                run.test()

        with Run(site, resumed, signals, progress, started, frames) as run:
            run.summary.chosen += chosen
            record_submission(asked, run.folder)
            run.outliving_hosts(stages)

    write_report(run.folder)
    return run.summary
