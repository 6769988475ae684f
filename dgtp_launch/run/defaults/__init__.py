"""Settings that the user left open are chosen from the data, by rules that name no data set."""

from dgtp_launch.data.locate import source_of
from dgtp_launch.run.defaults.choices import Choices
from dgtp_launch.run.defaults.events import choose_for_events
from dgtp_launch.run.defaults.inputs import choose_inputs
from dgtp_launch.run.defaults.links import choose_for_links, choose_link_loss
from dgtp_launch.run.defaults.nodes import choose_for_nodes
from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.files.stored import load
from dgtp_launch.spec.job import Job
from dgtp_launch.spec.planning.plan import Plan


def choose_defaults(setup: Setup) -> tuple[Job, list[str]]:
    """Returns a new run's job, and a sentence on each choice. `setup` needs its hosts, and no more."""
    choices = Choices(setup)
    plan = load(Plan, setup.job.plan) if setup.job.plan else None
    # A plan that was made without any choice would not fit the job after one.
    is_planned = plan is not None and plan.job == setup.job_digest
    types = setup.partition.types
    if setup.job.task == "link" and not (is_planned or types.timeline):
        choose_link_loss(choices)
    if not (_follows_the_paper(setup.job) or is_planned):
        if not choices.is_tuned and types.edges_are_events:
            choose_for_events(choices)
        elif not choices.is_tuned:
            (choose_for_links if setup.job.task == "link" else choose_for_nodes)(choices)
        if choices.may_change_inputs:
            choose_inputs(choices)
    if _may_spread_servers(setup, plan):
        choices.choose("so that the plan can spread a large model", parameter_servers="auto")
    for sentence in choices.sentences:
        setup.progress.note(sentence)
    return choices.job, choices.sentences


def _follows_the_paper(job: Job) -> bool:
    """OGB's sets and Reddit do, and the generated graphs that stand in for them."""
    source = source_of(job.data)
    return source.kind in ("ogb", "synthetic", "demo") or (source.kind, source.name) == ("dgl-set", "reddit")


def _may_spread_servers(setup: Setup, plan: Plan | None) -> bool:
    """Their number changes no loss, so this holds for a tuned job too. A saved plan has its own number."""
    if plan:
        return plan.shape.parameter_servers > 1
    return len(setup.hosts) > 1 and not (_follows_the_paper(setup.job) or setup.has_nothing_to_place)
