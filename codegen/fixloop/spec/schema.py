"""The JSON Schema of a spec, for completion and checking in editors."""

import json
from typing import Any

from pydantic import TypeAdapter, create_model

from fixloop.spec.drive import DriveSpec
from fixloop.spec.job import Spec, every_key

SCHEMA_FILE = "fixloop.schema.json"
SCHEMA_LINE = f"#:schema ./{SCHEMA_FILE}\n"  # how TOML editors find it


def schema_text() -> str:
    whole: Any = create_model("Spec", __base__=Spec, controller=(every_key(), ...))
    schema = _without_null(TypeAdapter(whole | DriveSpec).json_schema())
    schema["$defs"]["PlantSection"]["properties"]["dead_time"]["type"] = ["number", "string"]
    del schema["$defs"]["UncertaintySection"]["properties"]["formulas"]  # not the user's to write
    head = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "A fixloop spec"}
    return json.dumps(head | schema, indent=1) + "\n"


def _without_null(node: Any) -> Any:
    """TOML has no null: an optional key is left out."""
    if isinstance(node, list):
        return [_without_null(item) for item in node if item != {"type": "null"}]
    if isinstance(node, dict):
        return {key: _without_null(item) for key, item in node.items() if item is not None}
    return node
