"""The figures that findings quote, as numbers: a module for each kind of stored result."""
