"""Set-up rounds in which the server measures AᴴA for a method: its eigenvalues, its rank and its factor."""
