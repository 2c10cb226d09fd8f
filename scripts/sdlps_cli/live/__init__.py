"""Load on a real target: measuring its curve, and comparing policies with their predictions."""
