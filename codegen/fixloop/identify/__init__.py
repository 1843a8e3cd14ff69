"""From the log of a step response to a model of the plant, and a spec that builds.

log     which columns are the time, the input and the measurement, and where the step is
fit     a model of first or second order with dead time, with a range for each parameter
draft   a spec for that uncertain plant, and a picture of the fit
"""
