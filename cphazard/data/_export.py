"""What ``jax.export`` needs to serialise a function that takes or gives data. Their structure is written as JSON."""

import json
from dataclasses import asdict, replace
from typing import Any

import jax

from ._labels import Labels, as_tuples
from ._warnings import Doubt


def make_exportable(kind: type) -> None:
    """Register a class of data, whose only static attribute is its labels."""

    def serialised(structure: Any) -> bytes:
        names, ((_, labels),) = structure
        return json.dumps({"leaves": names, "labels": asdict(labels)}).encode()

    def restored(content: bytes) -> Any:
        facts = json.loads(content)
        labels = Labels.from_json(facts["labels"])
        labels = replace(labels, cautions=tuple(Doubt(*doubt) for doubt in labels.cautions))
        return as_tuples(facts["leaves"]), (("_labels", labels),)

    jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=f"cphazard.{kind.__name__}",
        serialize_auxdata=serialised,
        deserialize_auxdata=restored,
    )
