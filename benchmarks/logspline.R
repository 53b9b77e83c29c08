# For each pair of lines (training values, test values): the seconds taken, and the test densities.
suppressMessages(library(logspline))
files <- commandArgs(trailingOnly = TRUE)
lines <- lapply(strsplit(readLines(files[1]), " "), as.numeric)
results <- sapply(seq(1, length(lines), 2), function(i) {
  start <- Sys.time()
  capture.output(density <- tryCatch(
    dlogspline(lines[[i + 1]], suppressWarnings(logspline(lines[[i]]))),
    error = function(error) NaN * lines[[i + 1]]
  ))
  paste(sprintf("%.17g", c(as.numeric(Sys.time() - start, units = "secs"), density)), collapse = " ")
})
writeLines(results, files[2])
