"""Searches for the witnesses that `fixloop.checker` checks. Nothing here needs to be trusted."""
