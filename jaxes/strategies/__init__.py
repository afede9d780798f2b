"""The algorithms, one in each module or subpackage. All of them work on flat vectors."""
