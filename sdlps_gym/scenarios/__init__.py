"""Where scenarios come from: the built-in ones, scenario files, and ranges to draw from."""
