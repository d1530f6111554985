library(testthat)
library(fedlsq)

test_check("fedlsq")
