"""Runs the `fixloop` command in this process."""

from typer.testing import CliRunner

from fixloop_cli.app import app


def fixloop(*words):
    """An exception that the command lets through fails the test."""
    return CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)
