"""The `calib-torch` command."""
