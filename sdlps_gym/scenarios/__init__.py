"""Where scenarios come from: the built-in ones, scenario files, and families to draw from."""
