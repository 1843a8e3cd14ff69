"""Reads generated C back into a `Program`, so that a proof is about the C that is really there.

It knows only the small subset of C that fixloop writes or has ever written, and refuses the rest.
It may learn more, but must forget nothing: the folders of every released version depend on it.

Start with `program`, which reads the two files. It uses `tokens` for the text and the directives,
`header` for the interface, `expressions` for C's rules on integers, and `helpers` for the meaning
of each inline function.
"""
