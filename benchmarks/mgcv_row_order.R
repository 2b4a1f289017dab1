# How far mgcv's type GS fit of Soay growth moves when only the order of the rows changes.
# Needs IPMBOOK_DATA. Prints the root mean square distance from the first fit, in standard errors.
suppressMessages(library(mgcv))
load(file.path(Sys.getenv("IPMBOOK_DATA"), "Soay_data.rda"))
rows <- subset(demogData, ageY >= 0 & isSurv == 1 & !is.na(capWgtp1))
sheep <- data.frame(z = exp(rows$capWgt), y = exp(rows$capWgtp1), t = factor(rows$obsY))
grid <- expand.grid(z = seq(10, 28, by = 3), t = levels(sheep$t))
curves <- function(data) {
  fit <- suppressWarnings(gam(y ~ s(z) + s(z, t, bs = "fs", m = 2), data = data, method = "REML"))
  predict(fit, grid, se.fit = TRUE)
}
first <- curves(sheep)
set.seed(1)
distances <- replicate(8, {
  shuffled <- curves(sheep[sample(nrow(sheep)), ])
  sqrt(mean(((shuffled$fit - first$fit) / first$se.fit)^2))
})
cat(round(sort(distances), 2), "\n")
