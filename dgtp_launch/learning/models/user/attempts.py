"""Finding how a model takes a heterogeneous graph, which its signatures alone do not tell."""

from collections.abc import Callable
from typing import NamedTuple

from torch import nn

from dgtp_launch.learning.models.user.calls.choice import Way, ways
from dgtp_launch.learning.models.user.constructor import Construction
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.model import Adaptation, ModelSpec


class _Failure(NamedTuple):
    error: InputError
    construction: Construction
    way: Way | None = None
    """If it came as far as a batch."""

    def closeness(self) -> tuple[bool, bool, bool]:
        """An error without a cause is about what the model returned or needs: its own code ran."""
        return self.way is not None, self.error.__cause__ is None, not self.construction.is_by_type


def first_that_runs(
    candidates: list[Construction],
    spec: ModelSpec,
    adaptation: Adaptation,
    construct: Callable[[Construction], nn.Module],
    adopt: Callable[[Construction, Way, nn.Module], None],
    probe: Callable[[], object],
) -> None:
    """Adopts the first that takes a made-up batch, or else the closest, for the trial to explain."""
    failures = []
    for construction in candidates:
        try:
            module = construct(construction)
            found = list(ways(module, spec, construction.has_one_width, adaptation))
        except InputError as error:
            failures.append(_Failure(error, construction))
            continue
        for number, way in enumerate(found):
            adopted = None
            try:
                adopt(construction, way, construct(construction) if number else module)
                adopted = way
                probe()
                return
            except InputError as error:
                failures.append(_Failure(error, construction, adopted))
    closest = max(failures, key=_Failure.closeness)
    if closest.way is None:
        raise closest.error
    adopt(closest.construction, closest.way, construct(closest.construction))
