"""What a queue is made of: its server, arrivals and job sizes, as validated descriptions."""
