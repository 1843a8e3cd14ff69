"""Searches in floating point for the witnesses that `fixloop.checker` checks. None is trusted.

- `certify` tries the implementations of a controller, the cheapest first, and words a refusal.
- `prover` finds the whole certificate of one implementation, and has it checked.
- `region` decides what to claim of the poles: how many are fast, and in how wide a box. It looks
  for the box's worst members, which refute a claim or show how tight it is.
- `frequency` finds a basis for the modes, and cuts each curve into cells.
- `scalings` finds the small-gain test's scalings for each cell.
- `margins` finds the margins that can be claimed. `value_sets` measures the worst in the box, and
  `goal` sets a bound beyond it. `discs` finds the witness for one transfer function, with each
  disc where `clearance` places it.
- `uncertain` cuts the ranges of an uncertain plant into cells.
"""
