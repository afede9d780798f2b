"""Speed on a GPU beside evosax. `make gpu` and notebooks/speed.ipynb both run this code."""
