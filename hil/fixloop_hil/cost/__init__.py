"""What a compiled step costs on a Cortex-M core: instructions, estimated cycles and memory.

`step` measures a program, `paths` counts along its machine code, and `timing` has the cycles of
each instruction.
"""
