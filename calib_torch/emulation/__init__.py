"""Emulators of slow simulators, and what they say about their inputs."""
