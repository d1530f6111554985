"""One file for each kind of model. A new one must be listed in `../catalogue.py`."""
