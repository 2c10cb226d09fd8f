"""A training run: its recipe, its warm start, its checkpoints and its loop."""
