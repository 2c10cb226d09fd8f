"""Agents on disk: run folders, the shipped agents, and models that users saved."""
