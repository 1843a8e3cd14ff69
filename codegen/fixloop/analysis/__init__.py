"""Studies of a design: how much uncertainty it bears, and how it changes with a key of its spec."""
