# Usage: Rscript mixsqp.R VALUES FIRST LAST
# Prints the seconds spent in mixsqp, then the log-likelihood at each degree. Building the matrices
# is not timed, and ties are merged as bernjax merges them.
library(mixsqp)
arguments <- commandArgs(trailingOnly = TRUE)
values <- scan(arguments[1], quiet = TRUE)
t <- unique(values)
counts <- tabulate(match(values, t))
seconds <- 0
maxima <- sapply(as.integer(arguments[2]):as.integer(arguments[3]), function(m) {
  rows <- outer(t, 0:m, function(t, i) dbeta(t, i + 1, m - i + 1))
  start <- Sys.time()
  weights <- suppressWarnings(mixsqp(rows, counts, control = list(verbose = FALSE))$x)
  seconds <<- seconds + as.numeric(Sys.time() - start, units = "secs")
  sum(counts * log(rows %*% weights))
})
cat(format(c(seconds, maxima), digits = 15), "\n")
