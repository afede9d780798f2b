"""What a call gives back: the result, its history and tables, and its file."""
