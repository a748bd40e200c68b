"""The `hoerg` command: arguments in, tables out."""

from hoerg_torch.cli.group import main

__all__ = ["main"]
