"""Telling a constructor's options from its sizes, by what happens to the model when they change."""

import math
from inspect import Parameter

import torch

from dgtp_launch.learning.models.user.checks.experiments import Experiments, Outcome
from dgtp_launch.learning.models.user.constructor import HIDDEN, INPUT, SizeParameter
from dgtp_launch.spec.model import Adaptation

# A larger model is not built at twice its width only for the sake of a warning.
_MOST_PARAMETERS_TO_DOUBLE = 5_000_000


def _is_switch(sized: SizeParameter) -> bool:
    return isinstance(sized.parameter.default, bool) or sized.parameter.annotation in (bool, "bool")


def _is_doubtful(sized: SizeParameter) -> bool:
    """Whether it has a default to fall back on, and its name and that default do not both say size."""
    default = sized.parameter.default
    if default is Parameter.empty or (sized.size == INPUT and default in (None, 0, -1, (-1, -1))):  # lazy
        return False
    return not (sized.is_by_name and (default is None or type(default) is int))


def with_option(adaptation: Adaptation, sized: SizeParameter) -> Adaptation:
    return adaptation.but(options=[*adaptation.options, sized.parameter.name])


def without_switches(experiments: Experiments) -> Adaptation:
    """A parameter that is true or false is no size, whatever it does."""
    adaptation = Adaptation()
    for sized in experiments.size_parameters(adaptation):
        if _is_switch(sized) and not sized.is_given:
            adaptation = with_option(adaptation, sized)
    return adaptation


def unlike_sizes(experiments: Experiments, adaptation: Adaptation) -> list[SizeParameter]:
    """Those whose default is not a whole number, so that a size may well break the model."""
    return [
        each
        for each in experiments.size_parameters(adaptation)
        if _is_doubtful(each) and type(each.parameter.default) is not int
    ]


def with_options(experiments: Experiments, adaptation: Adaptation) -> Adaptation:
    """A parameter keeps its default if the model works with that, and the size does not act as one."""
    adaptation, judged = _fitting(experiments, adaptation) or adaptation, set()
    while doubtful := [
        each
        for each in experiments.size_parameters(adaptation)
        if (_is_doubtful(each) or _is_switch(each)) and each.parameter.name not in judged
    ]:
        judged.add((sized := doubtful[0]).parameter.name)
        works = bool(experiments.outcome(adaptation).fitting)
        if (
            works
            and (sized.is_given or not _is_switch(sized))
            and _keeps_size(experiments, adaptation, sized)
        ):
            continue
        adaptation = _fitting(experiments, with_option(adaptation, sized)) or adaptation
    return adaptation


def _fitting(experiments: Experiments, adaptation: Adaptation) -> Adaptation | None:
    """In `Net(a, b, bias=True)`, b is the hidden size if the outputs fit that way, and else the output's."""
    ways = [adaptation, adaptation.but(closes_gaps=True)] if adaptation.options else [adaptation]
    return next((each for each in ways if experiments.outcome(each).fitting), None)


def _doubled(
    experiments: Experiments, adaptation: Adaptation, sized: SizeParameter, factor: int = 2
) -> Outcome:
    key = "hidden" if sized.size == HIDDEN else "out_width"
    return experiments.outcome(adaptation, **{key: factor * getattr(experiments.spec, key)})


def _keeps_size(experiments: Experiments, adaptation: Adaptation, sized: SizeParameter) -> bool:
    """Whether the layers or the outputs widen with it. Where that cannot be seen, it stays a size."""
    if sized.is_given:
        return True
    if sized.size == INPUT:  # it is one if the model cannot do with another value, which the caller tries
        return bool(sized.parameter.default == experiments.spec.in_width)
    usual, doubled = experiments.outcome(adaptation), _doubled(experiments, adaptation, sized)
    if not doubled.rows:
        return True
    if sized.size == HIDDEN:
        return usual.shapes.keys() == doubled.shapes.keys() and usual.shapes != doubled.shapes
    return usual.widths != doubled.widths


def warnings_on_sizes(experiments: Experiments, adaptation: Adaptation) -> list[str]:
    """For an option that still gets a size: it has no default, or an earlier run was built that way."""
    warnings, spec = [], experiments.spec
    for sized in experiments.size_parameters(adaptation):
        if sized.is_given or not (_is_switch(sized) or _acts_as_option(experiments, adaptation, sized)):
            continue
        name, value = sized.parameter.name, (spec.in_width, spec.hidden, spec.out_width)[sized.size]
        warnings.append(
            f"The model's {name} gets the size {value}, but it acts as an option and not as a width. "
            f"Start a new run with --model-arg {name}=VALUE."
        )
    return warnings


def _acts_as_option(experiments: Experiments, adaptation: Adaptation, sized: SizeParameter) -> bool:
    """Whether it changes the model, but no width. One that the model ignores does no harm."""
    if sized.size == INPUT or sized.is_by_name:
        return False
    usual = experiments.outcome(adaptation)
    if not usual.fitting or sum(map(math.prod, usual.shapes.values())) > _MOST_PARAMETERS_TO_DOUBLE:
        return False
    if _keeps_size(experiments, adaptation, sized):
        return False
    place = usual.fitting[0]
    return any(
        place in other.rows
        and not torch.equal(other.rows[place].nan_to_num(), usual.rows[place].nan_to_num())
        for other in (_doubled(experiments, adaptation, sized, factor) for factor in (2, 0))
    )
