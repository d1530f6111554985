"""The experiments of Chakrabarti, Gupta and Chopra's paper on IPG, which `fedlsq reproduce` runs."""
