# Runs modMCMC on the null model's priors. fme.py answers each request for a log growth rate.
suppressMessages(library(FME))
given <- commandArgs(TRUE)
priors <- read.csv(given[1])
answers <- file("stdin", "r")

misfit <- function(p) {
  cat(format(p, digits = 15), "\n")
  flush(stdout())
  (as.numeric(readLines(answers, 1)) / 0.1)^2
}

set.seed(1)
steps <- as.integer(given[4])
chain <- modMCMC(
  misfit, priors$start,
  prior = function(p) sum(((p - priors$mean) / priors$sd)^2),
  lower = priors$lower, upper = priors$upper, jump = priors$jump,
  niter = steps, burninlength = steps / 8, outputlength = 1000,
  updatecov = 500, ntrydr = as.integer(given[3]), verbose = FALSE
)
write.csv(chain$pars, given[2], row.names = FALSE)
