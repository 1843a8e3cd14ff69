"""method = "lmi": designs from linear matrix inequalities alone, as the papers give them.

Each is one convex problem, so it needs no initial guess. But one Lyapunov matrix must serve every
requirement, so it is conservative, and the default methods usually do better.

- `static_gain`: the LMIs for a static gain, with a region, norms, a pattern and a box of gains.
- `structured`: PIs and state feedbacks from those, tried on the sampled loop.
- `output_feedback`: controllers of full order.
- `matrix_fraction`: state feedbacks of least gain.

These modules import cvxpy, which is slow. Here is what their answers and refusals share.
"""

WITHOUT_LMI = 'remove method = "lmi": one Lyapunov matrix is conservative, and the default is not'
NO_SOLUTION = "No solution of the LMIs was found, which does not prove that there is none."
OUT_OF_TIME = "The LMIs were not solved in time. Raise controller.time_limit."
