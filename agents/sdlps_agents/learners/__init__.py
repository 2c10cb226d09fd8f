"""The algorithms by name, their settings and presets, and the networks built from those."""
