"""A benchmark's stored results, and the statistics and verdicts that are drawn from them."""
