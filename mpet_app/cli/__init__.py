"""The command line. Each module is imported only when a command needs it: start-up time counts."""

from mpet_app.cli.command import main, program

__all__ = ["main", "program"]
