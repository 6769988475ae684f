"""A user's own model, written for DGL blocks."""

import inspect
import linecache
import sys
import traceback
import types
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from torch import Tensor, nn

from dgtp_launch.learning.models.base import Block, Inputs, Model
from dgtp_launch.spec.errors import InputError, suggestion
from dgtp_launch.spec.model import ModelCode, ModelSpec


class UserModel(Model):
    def __init__(self, spec: ModelSpec, code: ModelCode) -> None:
        self._name, self._file, source = code.name, Path(code.path).name, code.source
        self._classes = spec.out_width
        module = sys.modules["user_model"] = types.ModuleType("user_model")
        linecache.cache[self._file] = (len(source), None, source.splitlines(True), self._file)
        with self.blamed():
            exec(compile(source, self._file, "exec"), module.__dict__)
        build = getattr(module, self._name, None)
        if not callable(build):
            known = [name for name, value in vars(module).items() if isinstance(value, type)] or ["a class"]
            raise InputError(f"{self._file} defines no {self._name}. {suggestion(self._name, known)}")
        layers = spec.layers
        offered = {
            "n_layers": layers,
            "num_layers": layers,
            "dropout": spec.dropout,
            "activation": torch.relu,
        }
        with self.blamed():
            further = list(inspect.signature(build).parameters.values())[3:]
            # A model's own default activation stands; the job has no setting for it.
            wanted = [p.name for p in further if p.name != "activation" or p.default is p.empty]
            named = {name: offered[name] for name in wanted if name in offered}
            self.module = build(spec.in_width, spec.hidden, self._classes, **named)
        if not isinstance(self.module, nn.Module) or not list(self.module.parameters()):
            raise InputError(f"{self._name} is not a torch.nn.Module with parameters. Name one that is.")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Turn an error into a message that points at the user's line."""
        try:
            yield
        except MemoryError:
            raise
        except (Exception, SystemExit) as error:
            frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == self._file]
            where = f"{self._file}, line {frames[-1].lineno}" if frames else self._file
            first_line = str(error).strip().partition("\n")[0]
            raise InputError(
                f"{where}: {type(error).__name__}: {first_line}\n"
                f"The model is built as {self._name}(in_size, hidden_size, out_size) and called as "
                "model(blocks, features). It may import only what the hosts have installed."
            ) from error

    def outputs(self, inputs: Inputs) -> Tensor:
        blocks, rows = inputs.blocks, inputs.rows
        sizes = [len(rows), *(len(block.indptr) - 1 for block in blocks)]
        with self.blamed():
            scores = self.module([_to_dgl(*each) for each in zip(blocks, sizes, strict=False)], rows)
        expected = (sizes[-1], self._classes)
        if not isinstance(scores, Tensor) or scores.shape != expected:
            found = list(scores.shape) if isinstance(scores, Tensor) else type(scores).__name__
            raise InputError(
                f"{self._name} returned {found}, not scores of shape {list(expected)}. "
                f"Check that it has {len(blocks)} layers, one for each entry of --fanout."
            )
        return scores


def _to_dgl(block: Block, sources: int) -> object:
    import dgl

    degrees = block.indptr.long().diff()
    edges = (block.indices.long(), torch.repeat_interleave(degrees))
    return dgl.create_block(edges, num_src_nodes=sources, num_dst_nodes=len(degrees))
