"""Finding our layers in an ONNX file, so that quantization can leave them out."""

from __future__ import annotations

import os

from torchcc.core.layer import SCOPE

__all__ = ["layer_nodes"]


def layer_nodes(path: str | os.PathLike[str]) -> list[str]:
    """The names of the nodes of torchcc's layers, and of all that comes before them.

    Give them to onnxruntime's ``quantize_static`` as ``nodes_to_exclude``. A layer's gains span
    several orders of magnitude, and in eight bits move its pictures by many codes.

    Args:
        path: A file from either of torch's exporters. It needs the ``onnx`` extra.
    """
    import onnx

    names, needed = [], set[str]()
    for node in reversed(onnx.load(path, load_external_data=False).graph.node):
        classes = (x.value for x in node.metadata_props if x.key.endswith("class_hierarchy"))
        is_ours = f"{SCOPE}/" in node.name or any("'torchcc." in x for x in classes)
        if is_ours or needed.intersection(node.output):
            names.append(node.name)
            needed.update(filter(None, node.input))
    if not names:
        raise ValueError(
            f"{path} has no node that is marked as torchcc's. Export the model again with its "
            "layer, and give that file before any tool renames its nodes"
        )
    return names
