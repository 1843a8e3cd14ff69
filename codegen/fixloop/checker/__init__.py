"""The code that a certificate rests on. It checks, in ball arithmetic, and never searches."""
