"""Each likelihood turns a model and its data into a log density."""
