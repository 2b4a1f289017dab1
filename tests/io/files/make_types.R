# Writes the small, made-up tables of R's own types in this folder: Rscript make_types.R
seen <- c("2020-01-01 00:30:00", "2020-06-15 00:00:00", NA)
types <- data.frame(
  tag = bit64::as.integer64(c("985119468815337", NA, "985119468815338")),
  count = bit64::as.integer64(c(3, 4, 5)),
  day = as.Date(seen),
  instant = as.POSIXct(seen, tz = "Pacific/Auckland"),
  size = c(2, 4, 6)
)
types$parts <- as.POSIXlt(seen, tz = "UTC")
types$z <- scale(types$size)
types$place <- cbind(x = 1:3, y = 4:6)
types$visits <- list(1, 1:2, NULL)
saveRDS(types, "types.rds")
saveRDS(types["size"], "ascii.rds", ascii = TRUE, compress = FALSE)

d <- data.frame(size = c(2, 4, 6, 8), alive = c(0, 1, 0, 1))
fit <- glm(alive ~ size, binomial, d)
save(d, fit, file = "workspace.RData")
saveRDS(list(wet = Matrix::Matrix(c(0, 0.5, 0, 0, 0, 0.5, 2, 0, 0), 3, sparse = TRUE), dry = diag(3)), "sparse.rds")
