"""An induction machine with its inverter, and the bench that runs a speed loop on it.

`model` and `inverter` are the plant, and `orientation` is its current control in doubles.
`speed_loop` is the bench, `choose` decides whether a loop runs on it, and `rig` has what it shares
with the bench of a whole drive.
"""
