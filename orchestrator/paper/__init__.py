"""The experiments of the IPG paper, behind `fedlsq reproduce`."""
