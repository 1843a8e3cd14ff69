"""A sensored field-oriented drive for an induction machine, as one program.

What is designed and certified:

    machine.py  the machine's steady state, and the inverter's and sensors' limits and counts
    loops.py    the current loop and the speed loop, as linear problems for the ordinary pipeline
    build.py    the stages, from a drive's spec to its proofs

What the step computes, each part as a `realize.blocks.Block`:

    step.py             the wiring of the whole; read this first
    sensing.py          currents, bus voltage, trips and encoder
    transforms.py       Clarke, Park, sine and cosine, and a reciprocal
    pi.py               the PI of all three loops, and the choice of its format
    speed_control.py    the speed's estimate and its loop
    current_control.py  the flux observer, the current loops, the voltage limit and the modulation

Space vectors are peak-valued: the length of one is the amplitude of a phase.
"""
