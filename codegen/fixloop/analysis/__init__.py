"""Studies of a design.

- `robustness`: how much uncertainty a loop tolerates.
- `sweep`: how a design changes with a key of its spec.
- `workers`: the processes that a sweep runs on.
"""
