"""What a result is, and the checker. Nothing here imports a search."""
