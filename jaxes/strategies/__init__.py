"""One algorithm a file, on flat vectors."""
