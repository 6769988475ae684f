"""A model that is too large for the hosts or for the launcher is refused as that, before staging."""

from dgtp_launch.learning.optimisers import OPTIMISERS
from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.budget import memory_budget
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.units import format_size
from dgtp_launch.spec.model import ModelSpec

# These are the least. A worker has the weights, their gradient and both in transit. A server has the weights,
# the optimiser's state and each worker's gradient. The launcher has a checkpoint and the next one.
_COPIES_IN_WORKER, _CHECKPOINTS_AT_LAUNCHER = 3, 2


def relational_parameters(spec: ModelSpec) -> int:
    """Those of the built-in model for a graph with types, without building it. 0 for any other model."""
    if spec.built_in != "sage" or not spec.types.has_names or spec.reads_edges:
        return 0
    count, widths = 0, spec.in_widths
    for width in [*[spec.hidden] * (spec.layers - 1), spec.out_width]:
        count += sum(
            width * (widths[each.source] + widths[each.destination] + 1) for each in spec.types.relations
        )
        widths = [width] * len(widths)
    return count


def require_model_fits(setup: Setup, parameters: int) -> None:
    workers, states = setup.shape.workers, len(OPTIMISERS[setup.job.optimizer].state_names)
    copy_bytes, offered = 4 * parameters, [host.memory_bytes for host in setup.hosts]
    in_all = (_COPIES_IN_WORKER + 1) * workers + 1 + states
    shortages = (
        ("A worker needs", _COPIES_IN_WORKER, "the largest host has", max(offered), "larger hosts"),
        ("The workers and servers need", in_all, "the hosts have", sum(offered), "fewer --workers"),
        (
            "The launcher's checkpoints need",
            _CHECKPOINTS_AT_LAUNCHER * (1 + states),
            "its budget is",
            memory_budget(setup.job.memory),
            "a larger --memory",
        ),
    )
    # A partition that is made for predicting has no examples, and predicting takes the weights alone.
    for who, copies, has, available, fix in shortages if setup.partition.split_sizes["train"] else ():
        if copies * copy_bytes > available:
            raise InputError(
                f"The model is too large. {who} at least {format_size(copies * copy_bytes)} for it, "
                f"and {has} {format_size(available)}. {_size_and_fix(setup, parameters)}, or use {fix}."
            )


def blaming_model(error: InputError, setup: Setup, needed_bytes: float) -> InputError:
    """The planner's refusal, with the model named where it takes most of the tasks' `needed_bytes`."""
    parameters = setup.traits.parameter_count
    # Measured tasks hold about twice the least, with snapshots and buffers for encryption.
    model_bytes = 2 * 4 * parameters * (_COPIES_IN_WORKER + 1) * setup.shape.workers
    if "memory" not in str(error) or 2 * model_bytes < needed_bytes:
        return error
    shortage = str(error).removesuffix(".").rpartition(". ")[0]
    return InputError(
        f"{shortage}. The cause is the model. {_size_and_fix(setup, parameters)}, or use fewer --workers."
    )


def _size_and_fix(setup: Setup, parameters: int) -> str:
    relations, size = setup.partition.types.relations, f"It has {parameters:,} parameters"
    if not setup.job.built_in_model:
        return f"{size}. Make it smaller"
    if (own := sum(not each.is_added for each in relations)) <= 1:
        return f"{size}. Lower --hidden"
    reverses = " and their reverses" if own < len(relations) else ""
    return (
        f"{size}, since each layer has two matrices for each of the {own:,} relations{reverses}. "
        "Lower --hidden, give --fanout fewer layers, merge rare relations"
    )
