"""Runs generated C against a simulated plant: on the host, in an emulator or over a serial line.

Everything that this package reports is measured. Nothing here is proved.

    run, subjects, result   a whole run: from a build to its verdicts
    bench                   the interface between a scenario and a simulated plant
    linear, motor, drive    the three benches, and their default scenarios
    scenarios               inputs over time, pass criteria, and the check that a loop settles
    campaign                the scenarios on many plants drawn at random
    targets, agreement      the places where the C runs, and that all give the same bits
    toolchain, binding, firmware, image, core
                            compiling, linking, reading and emulating machine code
    cost, stack, footprint  instructions, cycles and memory
    output                  traces, plots, summaries and JUnit XML
"""
