"""A `Program` as C99, and as a library for CMake, Arduino, PlatformIO and Zephyr.

render.py   the header and the source file; read this first
body.py     the statements of a function, from the operations that `ir.lower` chooses
text.py     comments, literals, identifiers and the wrapping of long lines
library.py  the build files, the README and the self-test

The templates that frame the text are in templates/c and templates/package.
"""
