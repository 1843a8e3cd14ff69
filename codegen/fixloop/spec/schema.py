"""The JSON Schema of a spec, for completion and checking in editors."""

import json
from typing import Any

from pydantic import TypeAdapter

from fixloop.spec.drive import DriveSpec
from fixloop.spec.job import editor_spec

SCHEMA_FILE = "fixloop.schema.json"
SCHEMA_LINE = f"#:schema ./{SCHEMA_FILE}\n"  # how TOML editors find it


def schema_text() -> str:
    """The schema of a loop's spec or a drive's, as JSON."""
    loop: Any = editor_spec()
    schema = _without_null(TypeAdapter(loop | DriveSpec).json_schema())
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
