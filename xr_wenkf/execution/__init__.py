"""How the work is cut up and run: tasks, chunks, tiles and memory. It holds no statistics."""
