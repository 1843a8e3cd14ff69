"""Tuning to the keys of [requirements], for any structure that is a matrix of gains.

A PI, a PID, a state feedback, an observer and an output feedback each describe themselves as a
`GainStructure`. All that follows is the same for them:

- `synthesis`: the steps in order. Begin here.
- `defaults`: the bounds that are assumed where a spec is silent.
- `structure`: `GainStructure`, and each key of the spec as a constraint on its gains.
- `frequency`: the sensitivity, the noise gain, the margins and the crossover, with their gradients.
- `transient`: the same for the responses to a step of the load or of a reference.
- `search`: how the search of `design.structured` picks its starts and backs off for these.
- `weight`: the set-point weight, which moves no pole and is chosen last.
- `conflict`: if no gains are found, which requirements conflict and what can be had.
"""
