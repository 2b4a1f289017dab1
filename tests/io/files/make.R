# Writes the small, made-up databases in this folder: Rscript make.R
m <- function(...) matrix(c(...), sqrt(length(c(...))), byrow = TRUE)
one <- function(U, F, C = 0 * U) list(matA = U + F + C, matU = U, matF = F, matC = C)
mat <- list(
  one(m(0, 0, .5, .5), m(0, 1, 0, 0)),
  one(m(.2, 0, .3, .7), m(0, 3, 0, 0), m(0, 0, 0, .1)),
  one(m(0, 0, .5, 0), m(0, 4, 0, 0)),                            # cyclic
  one(m(.6, 0, .6, .5), m(0, NA, 0, 0)),                         # a gap, and survival above 1
  one(m(0, 0, 0, .5, .5, 0, 0, .2, .3), m(0, 2, 0, 0, 0, 0, 0, 0, 0))  # a last stage that never breeds
)
classes <- lapply(mat, function(x) {
  n <- nrow(x$matA)
  data.frame(MatrixClassOrganized = "active", MatrixClassAuthor = c("seed", "adult", "old")[1:n], MatrixClassNumber = 1:n)
})
metadata <- data.frame(
  SpeciesAccepted = c("Prima", "Prima", "Secunda", "Tertia", "Prima"),
  OrganismType = factor(c("Herb", "Herb", "Annual", NA, "Herb")),
  Authors = c(iconv("Mu\u00f1oz", "UTF-8", "latin1"), "Dvo\u0159\u00e1k", NA, "<b>", "1 + 1"),
  StudyDuration = c(4L, NA, 2L, 3L, 4L)
)
version <- list(Version = "0.0.1")
compadre <- list(metadata = metadata, matrixClass = classes, mat = mat, version = version)
save(compadre, file = "list.RData", version = 2)

setClass("CompadreMat", representation(matA = "matrix", matU = "matrix", matF = "matrix", matC = "matrix", matrixClass = "data.frame"))
setClass("CompadreDB", representation(data = "data.frame", version = "list"))
metadata$mat <- Map(function(x, own) do.call(new, c("CompadreMat", x, list(matrixClass = own))), mat, classes)
comadre <- new("CompadreDB", data = metadata, version = version)
save(comadre, file = "s4.RData", compress = "xz")
saveRDS(comadre, "s4.rds")
save(version, file = "other.RData")

census <- read.csv("../../../data/census_template.csv", colClasses = c(id = "character", site = "factor", alive = "integer"), encoding = "UTF-8")
census$alive <- census$alive == 1
save(census, file = "census.rda", compress = "bzip2")
saveRDS(census, "census.rds")
write.table(census, "census_table.txt")
