"""Building a user's model in one way or another, to see what it then returns."""

from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from dgtp_launch.learning.models.user.blame import Blame
from dgtp_launch.learning.models.user.constructor import SizeParameter, constructions
from dgtp_launch.learning.models.user.importer import find_builder, import_libraries, removing_generated_files
from dgtp_launch.learning.models.user.made_up import made_up_batch
from dgtp_launch.learning.models.user.model import UserModel
from dgtp_launch.learning.models.user.scores import with_all_columns
from dgtp_launch.learning.state import seed_generators
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.model import Adaptation, ModelSpec


class Outcome(NamedTuple):
    """What one build of the model gave for a made-up batch, in evaluation."""

    rows: dict[int, Tensor]
    """The targets' rows in each returned item that has them, by its place. Empty if the model failed."""
    fitting: list[int]
    """The places of those that are as wide as the task needs."""
    shapes: dict[str, tuple[int, ...]]
    """Of the model's parameters."""
    error: InputError | None = None

    @property
    def widths(self) -> dict[int, tuple[int, ...]]:
        return {place: tuple(rows.shape[1:]) for place, rows in self.rows.items()}


class Experiments:
    """The user's file is imported once for all of them, and only the latest model is kept."""

    def __init__(self, spec: ModelSpec) -> None:
        assert spec.code
        self.spec, self._code = spec, spec.code
        self._outcomes: dict[str, Outcome] = {}
        self._latest: tuple[str, UserModel] | None = None
        import_libraries(spec.code)
        seed_generators(spec.seed)
        with Blame(spec.code, spec.nodes)(), removing_generated_files():
            self._builder = find_builder(spec.code)

    def build(self, adaptation: Adaptation, **changes: Any) -> UserModel:
        """A new model, which no experiment has touched. `changes` are to its `ModelSpec`."""
        self._latest = None
        return UserModel(self.spec.model_copy(update=changes), adaptation, self._builder)

    def model(self, adaptation: Adaptation, **changes: Any) -> UserModel:
        """In evaluation mode, for experiments only."""
        key = repr((adaptation, changes))
        if not self._latest or self._latest[0] != key:
            self._latest = key, self.build(adaptation, **changes)
        self._latest[1].module.eval()
        return self._latest[1]

    def outcome(self, adaptation: Adaptation, **changes: Any) -> Outcome:
        if (key := repr((adaptation, changes))) not in self._outcomes:
            try:
                self._outcomes[key] = _outcome(
                    self.model(adaptation, **changes), self.spec.model_copy(update=changes)
                )
            except InputError as error:  # without its traceback, which would keep the model alive
                self._outcomes[key] = Outcome({}, [], {}, InputError(str(error)))
        return self._outcomes[key]

    def written(self, adaptation: Adaptation) -> nn.Module | None:
        """The module as its constructor makes it, before any call can fail."""
        with suppress(InputError), Blame(self._code, self.spec.nodes)(), removing_generated_files():
            for construction in constructions(self._builder, self._code.name, self.spec, adaptation):
                with suppress(Exception):
                    return module if isinstance(module := construction(), nn.Module) else None
        return None

    def size_parameters(self, adaptation: Adaptation) -> list[SizeParameter]:
        with suppress(InputError, ValueError, TypeError):  # building the model explains it
            return constructions(self._builder, self._code.name, self.spec, adaptation)[0].size_parameters
        return []


@torch.no_grad()
def _outcome(model: UserModel, spec: ModelSpec) -> Outcome:
    batch, rows, fitting = made_up_batch(spec, model.call.expands_once), {}, []
    for place, item in enumerate(model.returned_items(batch)):
        with suppress(InputError):
            rows[place] = model.rows_of(item, batch)
            if rows[place].is_floating_point():
                with_all_columns(rows[place], spec, "")
                fitting.append(place)
    return Outcome(rows, fitting, {name: tuple(each.shape) for name, each in model.module.named_parameters()})
