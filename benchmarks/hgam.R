# Prints the seconds that mgcv takes for one fit: Rscript hgam.R table.csv response family type
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
sheep <- read.csv(arguments[1])
sheep$t <- factor(sheep$year)
terms <- c(
  GS = 's(z) + s(z, t, bs = "fs", m = 2)',
  GI = 's(z) + s(z, by = t, m = 1) + s(t, bs = "re")'
)
formula <- as.formula(paste(arguments[2], "~", terms[[arguments[4]]]))
elapsed <- function(fit) system.time(suppressWarnings(fit))[["elapsed"]]
cat(
  elapsed(gam(formula, family = arguments[3], data = sheep, method = "REML")),
  median(replicate(3, elapsed(bam(formula, family = arguments[3], data = sheep, discrete = TRUE)))),
  "\n"
)
cat("mgcv", format(packageVersion("mgcv")), "with", basename(sessionInfo()$BLAS), "\n")
