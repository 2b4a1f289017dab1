# Prints R's answer to each call, as a line of JSON: Rscript regressions.R table.csv new.csv calls.txt
suppressWarnings(suppressMessages({
  for (name in c("splines", "MASS", "mgcv", "lme4", "glmmTMB")) library(name, character.only = TRUE)
}))
paths <- commandArgs(trailingOnly = TRUE)
d <- transform(read.csv(paths[1], stringsAsFactors = TRUE), fy = factor(year))
new <- transform(read.csv(paths[2], stringsAsFactors = TRUE), fy = factor(year, levels(d$fy)))

answer <- function(fit, own_rows) {
  found <- list(log_likelihood = as.numeric(logLik(fit)))
  if (inherits(fit, "gam")) {
    both <- lapply(predict(fit, new, se.fit = TRUE), as.matrix)
    found <- c(found, list(eta = both$fit[, 1], se = both$se.fit[, 1], edf = sum(fit$edf)))
    if (ncol(both$fit) > 1) { # gaulss has sd = 0.01 + exp(eta).
      found <- c(found, list(sd = 0.01 + exp(both$fit[, 2]), sd_se = both$se.fit[, 2]))
    }
    return(found)
  }
  found$eta <- as.numeric(predict(fit, new))
  if (inherits(fit, c("glm", "glmmTMB"))) found$mean <- predict(fit, new, type = "response")
  if (own_rows) {
    found$eta <- head(as.numeric(predict(fit)), nrow(new))
    found$mean <- NULL
  }
  table <- if (inherits(fit, c("gls", "lme"))) summary(fit)$tTable else coef(summary(fit))
  table <- if (inherits(fit, "glmmTMB")) table$cond else table
  found <- c(found, list(coef = I(table[, 1]), coef_se = I(table[, 2])))
  if (inherits(fit, c("merMod", "glmmTMB"))) {
    terms <- if (inherits(fit, "glmmTMB")) VarCorr(fit)$cond else VarCorr(fit)
    found$sds <- I(as.numeric(unlist(lapply(terms, function(x) sqrt(diag(x))))))
  }
  if (inherits(fit, c("gls", "lme"))) {
    found$log_sd <- c(log(fit$sigma), coef(fit$modelStruct$varStruct))
  } else {
    found$sigma <- if (inherits(fit, "negbin")) fit$theta else sigma(fit)
  }
  found
}

for (call in readLines(paths[3])) {
  found <- suppressWarnings(suppressMessages(answer(eval(str2lang(call)), endsWith(call, "own rows"))))
  cat(jsonlite::toJSON(c(call = call, found), digits = I(8), auto_unbox = TRUE), "\n", sep = "")
}
