from dataclasses import replace

import numpy as np
import pytest

from dgtp_launch.learning.models.build import try_model
from dgtp_launch.run.inputs.data import data_for
from dgtp_launch.run.inputs.model_size import blaming_model, relational_parameters, require_model_fits
from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.job import load_job
from dgtp_launch.spec.model import ModelTraits, TensorInfo
from dgtp_launch.spec.planning.resources import HostResources
from dgtp_launch.spec.progress import Progress


@pytest.fixture(scope="module")
def setup_with(tmp_path_factory):
    """A tiny graph with 200 relations."""
    folder, random = tmp_path_factory.mktemp("relations"), np.random.default_rng(0)
    rows = [f"n{a},r{n % 200},n{b}\n" for n, (a, b) in enumerate(random.integers(300, size=(4000, 2)))]
    (folder / "edges.csv").write_text("source,relation,target\n" + "".join(rows))

    def setup_with(host_bytes, **flags):
        given = {"edges": folder / "edges.csv", "relation": "relation", "task": "link", "data_dir": folder}
        job, link = load_job(None, given | flags), {"in_bytes_per_second": 1e8, "out_bytes_per_second": 1e8}
        hosts = [HostResources(name=name, cpus=4, memory_bytes=host_bytes, **link) for name in "abcd"]
        return Setup(job, None, data_for(job, 1, None, Progress()), Progress(), hosts=hosts)

    return setup_with


def test_the_layers_are_counted_without_building_them(setup_with):
    spec = setup_with(1 << 30, hidden=4).model
    built = [each for each in try_model(spec).tensors if each.name.startswith("layers.")]
    assert relational_parameters(spec) == sum(np.prod(each.shape) for each in built)


@pytest.mark.parametrize(
    ("host_bytes", "flags", "short"),
    [
        (1 << 30, {}, "A worker needs"),
        (2 << 30, {}, "The workers and servers need"),
        (64 << 30, {"memory": "1GiB"}, "The launcher's checkpoints need"),
    ],
)
def test_many_relations_are_named_as_the_cause(setup_with, host_bytes, flags, short):
    setup = setup_with(host_bytes, **flags)
    with pytest.raises(InputError, match=f"The model is too large. {short}.*200 relations.*Lower --hidden"):
        require_model_fits(setup, relational_parameters(setup.model))
    narrow = setup_with(host_bytes, hidden=16, **flags)
    require_model_fits(narrow, relational_parameters(narrow.model))


def test_the_planners_refusal_blames_the_model_only_where_it_takes_most(setup_with):
    traits = ModelTraits(tensors=[TensorInfo(name="w", shape=(10**8,), dtype="float32", trained=True)])
    setup, error = replace(setup_with(1 << 30), traits=traits), InputError("Too little memory. Add hosts.")
    assert str(blaming_model(error, setup, 2e10)).startswith("Too little memory. The cause is the model.")
    assert blaming_model(error, setup, 2e12) is error
