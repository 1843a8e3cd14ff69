"""Studies of a design.

- `analyze`: the next two together, for `fixloop analyze`.
- `safety`: whether a controller is stable and meets its requirements.
- `robustness`: how much uncertainty a loop tolerates.
- `sweep`: how a design changes with a key of its spec.
- `workers`: the processes that a sweep runs on.
"""
