"""The table and figures of the paper, computed afresh."""
