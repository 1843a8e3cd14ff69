"""Everything that a certificate rests on, beside the program and its analyses in `fixloop.ir`.

The checker never searches. `fixloop.witness` finds witnesses in floating point, and the checker
proves each claim from them in exact fractions or in ball arithmetic. A wrong witness can only make
a check fail. `check.check` is the entry point, both in a build and in `fixloop verify`.

One thing is decided by eigenvalues in doubles, and so is not proved: *which* poles may be excused
from the region as fast ones. `fast_poles` sets their greatest number and least rate that way, and
`region` checks that they are the delay's. That the loop keeps to that number and rate is proved.

The *box* is the set of controllers whose coefficients each lie within ±δ of their design. With an
uncertain plant, each claim holds for every plant in the ranges.

    Claim        Statement                                                        Module
    Region       In the box, each pole is in the region, but for a few fast ones  `region`
    Cost         In the box, the H∞ norm from w to z is at most γ                 `region`
    Margins      In the box, bounds on peak sensitivity, phase and gain margin    `margins`
    Membership   Short of saturation, the program is a controller in the box      `membership`
    No overflow  No input makes an operation overflow or an output pass a limit   `ir.ranges`
    Rounding     Rounding moves each measured quantity by at most its bound       `rounding`
    Envelope     Inputs within the envelope saturate nothing                      `rounding`

To follow how the region is proved, read in this order:

1. `statement`: what is given and what is claimed. `balls`: the arithmetic, and M-matrix bounds.
2. `loop`: the sampled closed loop, with the box pulled out of it as a feedback v = Δ y.
3. `region`: the argument. Count the poles once, and show that none can cross the boundary.
4. `curves`: that boundary, as curves.
5. `small_gain`: no Δ puts a pole on a curve, at one point and then between points.
6. `modal`: the bounds on the resolvent and on the frequency response that the last two steps use.

`fast_poles` says which poles may stay outside, and `uncertain` turns ranges of parameters into
more entries of Δ. `margins` uses steps 2, 5 and 6 to keep the sensitivity out of certain sets.

To follow what `fixloop verify` does, read `verify`, `folder` and the package `reader`, which turns
the C back into a program. `codec` reads proof.json, and `record` says what result.json must state.
`drive_folder` and `drive_claims` extend all this to a drive.

Of the rest of fixloop, the checker loads only plain data: plants, laws and regions from `lti` and
`region`. It restates the sampling, the drive's models and the names in the C on purpose, so that a
mistake in the generator is not also one in its check.
"""
