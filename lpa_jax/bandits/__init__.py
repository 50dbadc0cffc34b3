"""Bandits: the environment, the policy protocol and the simulation loop."""
