"""One module for each command; `goboc.cli.program` finds them here."""
