"""Giving a plain PyG model a copy of each layer for each relation."""

import warnings

from torch import nn

from dgtp_launch.learning.models.user.calls.view import View


def with_all_types(module: nn.Module, view: View) -> nn.Module:
    from torch_geometric.nn import to_hetero

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        made = to_hetero(module.train(), (view.names, list(view.relations.values())))
        # Tracing turns `training=self.training` into a constant, which would keep dropout on in evaluation.
        for node in list(made.graph.nodes):
            if node.kwargs.get("training") is True:
                with made.graph.inserting_before(node):
                    node.update_kwarg("training", made.graph.get_attr("training"))
    made.recompile()
    for name, parameter in module.named_parameters(recurse=False):  # which only a decoder can have used
        made.register_parameter(name, parameter)
    return made
