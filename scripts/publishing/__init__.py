"""The results page, its plots and the README's answers, made from the files in ``docs/results``."""
