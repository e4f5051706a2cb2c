"""The `menjax` command. Each command imports the library only when it runs, so that `--help` is quick."""

from menjax.cli._app import main

__all__ = ["main"]
