"""The compiled, event-driven queue behind the environments and the evaluator."""
