"""What ``sdlps fit`` shows: the level that it recommends, its summary and its picture."""
