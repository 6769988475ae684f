"""The stages of `predict`. It changes nothing in the run's folder."""

import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from dgtp_launch.cluster.cluster import Cluster
from dgtp_launch.cluster.probing.probe import probe
from dgtp_launch.cluster.roster import hosts_of
from dgtp_launch.data import scratch
from dgtp_launch.data.locate import own_files, source_of
from dgtp_launch.report.folder import RunFolder
from dgtp_launch.report.predictions import check_predictions_path, explaining_write_errors, write_predictions
from dgtp_launch.run.checkpoints.shards import ShardedRows
from dgtp_launch.run.checkpoints.transfers import RowFeed
from dgtp_launch.run.clock import Clock
from dgtp_launch.run.evaluation import METHODS, best_method
from dgtp_launch.run.inputs.data import data_dir_of
from dgtp_launch.run.inputs.flags import saved_job
from dgtp_launch.run.inputs.model_code import read_model_code
from dgtp_launch.run.inputs.model_trial import preload
from dgtp_launch.run.inputs.parts import stated_parts
from dgtp_launch.run.legs.builder import build_leg
from dgtp_launch.run.legs.results import AnswerFollower, inferring_orders
from dgtp_launch.run.legs.runner import LegRunner
from dgtp_launch.run.log import LoggedProgress
from dgtp_launch.run.placement.cache_planner import CachePlanner
from dgtp_launch.run.placement.demands import demands_of
from dgtp_launch.run.prediction.graph import graph_to_predict
from dgtp_launch.run.prediction.questions import Question, question_of
from dgtp_launch.run.prediction.room import check_hosts, check_launcher
from dgtp_launch.run.prediction.trained_nodes import numbering_for
from dgtp_launch.run.prediction.wishes import Wishes
from dgtp_launch.run.setup import Setup
from dgtp_launch.run.signals import Signals
from dgtp_launch.run.site import Site
from dgtp_launch.spec.budget import memory_budget
from dgtp_launch.spec.control.orders import SAVED_MODEL
from dgtp_launch.spec.errors import InputError, suggestion
from dgtp_launch.spec.job import PREDICTION_KEYS, Job
from dgtp_launch.spec.progress import Progress

_CACHE_SHARE_OF_FREE_MEMORY = 0.25


def predict(run: Path, wishes: Wishes, flags: Mapping[str, Any], shown: Progress) -> None:
    folder, flags = RunFolder.existing(run), {key: value for key, value in flags.items() if value is not None}
    wishes = replace(wishes, target=flags.pop("target", None))  # it chooses the answers, and not the graph
    is_own = not flags.keys() & {"dataset", "nodes", "edges"}
    job = _job(folder, flags, is_own)
    _check(job, folder, wishes)
    hosts, code = hosts_of(job, shown), read_model_code(job, folder)

    with (
        TemporaryDirectory(prefix="dgtp-launch-") as numbers,
        scratch.working_in(data_dir_of(job).expanduser()),
        LoggedProgress(shown) as progress,
        Signals() as signals,
    ):
        with Cluster(hosts, job, signals.relay) as cluster:
            probed = probe(cluster, progress, job.device)
            preload(code, probed)
            parts = stated_parts(job, folder if is_own else None) or len(hosts)
            (data := graph_to_predict(job, folder, parts, is_own, progress)).announce(progress)
            numbering = numbering_for(job, code, folder, data, Path(numbers), progress) if code else None
            setup = Setup(job, code, data, progress, numbering=numbering)
            question = question_of(wishes, setup)
            check_launcher(question, wishes.out, job.memory)
            question.given[SAVED_MODEL] = np.fromfile(folder.model, np.uint8)
            rows = setup.embeddings.load(folder.embeddings, progress)
            runner = LegRunner(Site(cluster, probed, setup), signals, progress, Clock(time.time()), None)
            question.fit_model(runner.site.setup.traits)
            runner.outliving_hosts(
                lambda: runner.retrying(lambda: _ask(runner, question, rows), lambda: "the start"),
                lambda: "the start",
            )
        with explaining_write_errors(wishes.out), progress.bar(f"Writing {wishes.out.name}", 1) as bar:
            write_predictions(question.predictions(), wishes.out, memory_budget(job.memory), bar)


def _job(folder: RunFolder, flags: Mapping[str, Any], is_own: bool) -> Job:
    for key in flags:
        if key not in PREDICTION_KEYS:
            raise InputError(f"{key} is not a setting of `predict`. {suggestion(key, PREDICTION_KEYS)}")
    job = saved_job(folder, {"evaluation": "auto", **flags})
    job = job.model_copy(update={"examples": job.examples if "examples" in flags else None})
    return job.model_copy(update={"plan": None} | ({} if is_own or "parts" in flags else {"parts": None}))


def _check(job: Job, folder: RunFolder, wishes: Wishes) -> None:
    wishes.check(job)
    check_predictions_path(wishes.out)
    if not folder.model.is_file():
        raise InputError(f"{folder} has no model.pt yet. Finish the run with: dgtp-launch --resume {folder}")
    for path in filter(
        None, [*own_files(source_of(job.data), job.data), wishes.pairs, folder.embeddings, folder.node_keys]
    ):
        if wishes.out.exists() and path.exists() and wishes.out.samefile(path):
            raise InputError(f"--out {wishes.out} is one of the files to be read. Choose another.")


def _ask(runner: LegRunner, question: Question, rows: ShardedRows | None) -> None:
    setup, admitted_bits = runner.site.setup, None
    method = (
        "sampled"
        if setup.job.evaluation == "sampled" or question.order.wanted == "examples"
        else best_method(setup)
    )
    check_hosts(runner.site, question, method)
    setup.progress.note(f"Predicting with {METHODS[method]}.")
    leg = build_leg(runner.site, None, method)
    if method == "sampled":
        cache, stores = CachePlanner(setup), {f"store-{i}": host for i, host in enumerate(setup.store_hosts)}
        admitted_bits = cache.everything_or_nothing(
            cache.sizes(stores, demands_of(setup), _CACHE_SHARE_OF_FREE_MEMORY)
        )
    with setup.progress.bar("Predicting", question.count) as bar:
        follower = AnswerFollower(
            leg, question.count, question.keep, bar, awaits_model=False, when="while predicting"
        )
        (feed := RowFeed(leg)).offer("predictor", rows)
        runner.run(leg, follower, inferring_orders(leg, question.order, question.given), feed, admitted_bits)
