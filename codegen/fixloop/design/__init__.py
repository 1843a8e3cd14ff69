"""Design methods. Each goes from a `Problem` and its own options to some `Controller`s.

registry          the list of methods, and which of them a spec asks for
controller        what a method returns, the call that runs one, and checks of a loop's poles
structured/       PI, PID and static gains, tuned over the box of gains
state_feedback/   pole placement, least gain, LQ and deadbeat
observer/         any state feedback, run from the plant's outputs
output_feedback/  controllers with states of their own, tuned for a norm
polynomial/       designs on transfer functions, and the Youla parameter
lmi/              convex formulations of several of the above
given/            a controller that was designed elsewhere
"""
