"""An induction machine with its inverter, and the bench that runs a speed loop on it."""

__all__ = ["speed_bench"]
