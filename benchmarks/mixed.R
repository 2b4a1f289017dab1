# Prints glmmTMB's median seconds, log likelihood and version: Rscript mixed.R table.csv formula repeats
suppressWarnings(suppressMessages(library(glmmTMB)))
arguments <- commandArgs(trailingOnly = TRUE)
census <- read.csv(arguments[1])
times <- numeric(as.integer(arguments[3]))
for (i in seq_along(times)) {
  times[i] <- system.time(fit <- glmmTMB(as.formula(arguments[2]), census, binomial))[["elapsed"]]
}
cat(median(times), sprintf("%.6f", logLik(fit)), format(packageVersion("glmmTMB")), "\n")
