"""State feedback from the outputs, through an observer."""
