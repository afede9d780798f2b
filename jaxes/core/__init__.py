"""What every strategy shares: the contract, the search space, selection and linear algebra."""
