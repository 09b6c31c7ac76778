"""The papers' experiments and the check of the sampler. Run them with `python -m experiments`."""
