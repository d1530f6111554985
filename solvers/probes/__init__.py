"""What the server measures of AᴴA for a method: its spectrum and its factor."""
