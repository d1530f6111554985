"""The results of the jobs that apply a saved model to the sites' rows."""
