"""The stages of a run, in order."""

from dgtp_launch.cluster.cluster import Cluster
from dgtp_launch.cluster.probe import probe, resources_of
from dgtp_launch.cluster.rates import open_shaping
from dgtp_launch.cluster.staging import stage
from dgtp_launch.report.folder import RunFolder
from dgtp_launch.report.page import write_report
from dgtp_launch.report.summary import Summary
from dgtp_launch.run.run import Run
from dgtp_launch.run.setup import Setup, check_inputs, partition_for, read_model_source
from dgtp_launch.run.signals import Signals
from dgtp_launch.spec.hosts import read_hosts
from dgtp_launch.spec.job import Job
from dgtp_launch.spec.progress import Progress


def run_job(
    job: Job, resumed: RunFolder | None, progress: Progress, started: float, profile_only: bool
) -> Summary:
    hosts = read_hosts(job.hosts)
    model_source = read_model_source(job, resumed)
    check_inputs(job)

    with Signals() as signals, Cluster(hosts, job) as cluster:
        probed = probe(cluster, progress)
        partition, partition_folder = partition_for(job, len(hosts), progress)
        setup = Setup(job, model_source, partition, partition_folder, resources_of(probed), progress)
        stage(cluster, partition, partition_folder, progress)
        shaping = open_shaping(probed, job.shaping)

        with Run(setup, cluster, probed, shaping, resumed, signals, started) as run:
            run.profile()
            if not profile_only:
                run.place()
                run.train()
                run.test()

    write_report(run.folder)
    return run.summary
