"""The spec's own linear plant as a bench, and scenarios that suit it.

`bench` simulates the loop, `compiled` does so in C for long runs, `wiring` maps signals to ports,
and `defaults` makes the scenarios.
"""
