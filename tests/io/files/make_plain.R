# Writes made-up matrices that are in no database, and a census with factors: Rscript make_plain.R
stages <- c("seed", "adult")
U <- matrix(c(0, 0.5, 0, 0.5), 2, dimnames = list(stages, stages))
births <- matrix(c(0, 0, 1, 0), 2, dimnames = list(stages, stages))
alone <- (U + births)[2:1, ]
yearly <- list(wet = U + 3 * births, dry = unname(U))
divided <- list(T = U, F = births)
stacked <- array(c(U, U + births), c(2, 2, 2))
sites <- list(matU = list(U, U), matF = list(births, 3 * births))
save(alone, yearly, divided, stacked, sites, file = "plain.rda")
saveRDS(alone, "plain.rds")

census <- data.frame(plot = factor(rep(c(1, 2, 10), each = 10)), survived = rep(rep(1:0, 3), c(8, 2, 2, 8, 8, 2)))
saveRDS(census, "factors.rds")
