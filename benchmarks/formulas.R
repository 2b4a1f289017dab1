# Rscript formulas.R table.csv formulas.txt: a line of JSON for each formula.
files <- commandArgs(TRUE)
data <- read.csv(files[1], check.names = FALSE)
data$plot <- factor(data$plot)
data$wet <- data$wet == "True"
for (text in readLines(files[2])) {
  answer <- tryCatch({
    frame <- model.frame(as.formula(text), data, drop.unused.levels = TRUE)
    X <- model.matrix(attr(frame, "terms"), frame)
    fit <- lm.fit(X, frame$y)
    weights <- sin(as.integer(rownames(frame)))
    list(rows = nrow(X), rank = fit$rank, columns = I(unname(colSums(X * weights))),
         fitted = sum(weights * fit$fitted.values))
  }, error = function(e) list(error = conditionMessage(e)))
  cat(jsonlite::toJSON(c(list(formula = text), answer), auto_unbox = TRUE, digits = I(11)), "\n", sep = "")
}
