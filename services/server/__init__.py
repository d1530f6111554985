"""The server, for a single run (`service.py`) or for a study with many jobs (`study.py`)."""
