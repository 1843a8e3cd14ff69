"""From a control law in floating point to a program on integers, and the formats that it uses.

An integer n in the program stands for n · lsb in physical units. Choosing a value's Q format is
choosing its lsb, and the number of bits that its range then takes. To see how that is done, read:

    scales.py      the rule that every format follows, and the states of a dynamic controller
    pid_scales.py  the same rule for a PID's integral, filter and adjustable gains
    ports.py       the formats of the inputs and outputs, from their ranges and limits
    arithmetic.py  `Quantity`, the scaled integer; and `scaled_sum`, which gives each gain a format

To see how a program is put together, read:

    blocks.py          `Block` and `ProgramBuilder`, of which loops and drives are both made
    implementation.py  what all controllers of a loop share, and the first-sample guard
    pid.py             the PID's block
    network_block.py   the block of any other linear controller, and its bumpless start

A controller other than a PID can be computed in many ways. For the choice among them, read:

    candidates.py  the entry point, `implementations`, which ranks them by cost and accuracy
    forms.py       the state-space forms that are compared, and their anti-windup gain
    dynamic.py     such a form, or a state feedback, as a `Network`
    network.py     `Network`: sums in physical units, ready to be given formats

Nothing here is trusted. Its bounds guide the choice, and the checker proves the chosen program.
"""
