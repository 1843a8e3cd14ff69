"""What the LMI methods share: regions, constraints, and a solve that is re-checked.

`regions`, `coordinates` and `refusals` need no solver. The others import cvxpy, which is slow.

What a user is told when method = "lmi" gives no controller.
"""

WITHOUT_LMI = 'remove method = "lmi": one Lyapunov matrix is conservative, and the default is not'
NO_SOLUTION = "No solution of the LMIs was found, which does not prove that there is none."
OUT_OF_TIME = "The LMIs were not solved in time. Raise controller.time_limit."
