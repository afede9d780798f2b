"""What a call returns, and how that is stored.

`result` defines `Result`, whose parts come from `history` and `evaluations`, and `tables` turns it
into columns. `writing` saves a result as one file, and `reading` opens it again. They rely on
`states` for the run's state and on `strategy_json` for its strategy. `migrations` converts what
earlier releases wrote.
"""
