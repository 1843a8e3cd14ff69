"""What a compiled step costs on a Cortex-M core: instructions, estimated cycles and memory."""

from fixloop_hil.cost.step import StepCost

__all__ = ["StepCost", "measure"]
