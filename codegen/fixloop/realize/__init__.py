"""From a control law to an integer program."""
