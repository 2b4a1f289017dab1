# One chain of JAGS. Arguments: model, data, output, seed, burn-in, draws, and the nodes to keep.
arguments <- commandArgs(TRUE)
suppressMessages(library(rjags))
# The block samplers help regressions, but fail on a binomial whose size is unknown.
if (!any(grepl("dbin", readLines(arguments[1])))) load.module("glm", quiet = TRUE)
given <- source(arguments[2])$value
start <- c(given$start, .RNG.name = "base::Mersenne-Twister", .RNG.seed = as.integer(arguments[4]))
model <- jags.model(arguments[1], given$data, start, n.adapt = as.integer(arguments[5]), quiet = TRUE)
draws <- coda.samples(model, arguments[-(1:6)], as.integer(arguments[6]), progress.bar = "none")
write.csv(as.matrix(draws), arguments[3], row.names = FALSE)
