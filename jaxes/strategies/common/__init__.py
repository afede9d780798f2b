"""Statistical models that strategies consult."""
