"""The `logkg` command."""
