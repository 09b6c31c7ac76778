"""The statistical model: sources, discrepancies and their likelihood."""
