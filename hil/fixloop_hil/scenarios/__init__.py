"""Scenarios: from the spec's profiles to a judged trace. Begin with `trial`, which runs one.

stimulus, steps   the inputs at each sample, and the default sequences of steps
trace, criteria   what a simulation records, and the spec's checks on it
rounding          the C's run against the same run in real arithmetic
rest              the check that the loop settles, which every scenario has
holds, settling   how a stretch of constant inputs ends, and running it for longer
diagnosis         why a loop did not settle
quality           overshoot and limit cycles of a loop that did
"""
