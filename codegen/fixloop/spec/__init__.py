"""From a TOML file to validated tables, and from those to a `Problem` in numbers.

`job` is the way in for a loop, and `drive` has the tables of a drive. `read` validates, and words
each fault. The other modules hold the sections, whose docstrings are also the JSON Schema and the
manual's reference. The keys of [controller] belong to the methods: see `fixloop.design.registry`.
"""
