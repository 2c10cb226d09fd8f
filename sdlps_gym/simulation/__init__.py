"""Measuring policies on common jobs, with intervals."""
