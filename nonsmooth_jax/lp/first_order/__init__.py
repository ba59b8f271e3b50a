"""Restarted Halpern PDHG: its iteration, its step sizes, its optax form and its loop."""
