# The variance of the population's own residuals, where the sample's do not stand in for them.

pseudo_inverse <- function(gram) {
  scales <- sqrt(diag(gram)) + 1e-300
  parts <- eigen(gram / outer(scales, scales), symmetric = TRUE)
  kept <- parts$values > 1e-11 * parts$values[1]
  directions <- parts$vectors[, kept, drop = FALSE] / scales
  directions %*% (t(directions) / parts$values[kept])
}

# The model's columns for the rows that a subset left out, as far as they can be made.
columns_of_others <- function(formula, sample, others) {
  for (name in names(Filter(is.factor, others))) others <- others[others[[name]] %in% sample[[name]], , drop = FALSE]
  tryCatch(matrices(formula, sample, others)$survey, error = function(e) NULL)
}

# 1 - 2A, where A is the share of a group's indicator that the model's columns explain; 1 - A after a correction.
unmodelled_share <- function(fit, in_survey, is_corrected) {
  counts_units <- if (is.null(fit$design)) min(fit$d) >= 1 || sum(fit$d) > 101 else mean(fit$d) > 1.02
  x <- rbind(fit$outcome$x$survey, fit$others)
  inside <- c(in_survey, logical(NROW(fit$others)))
  if (!counts_units || all(inside)) return(0)
  weights <- c(abs(fit$d), rep(mean(abs(fit$d)), NROW(fit$others)))
  predicted <- stats::lm.wfit(x, 1 * inside, weights)$fitted.values
  max(1 - (2 - is_corrected) * stats::weighted.mean(predicted[inside], weights[inside]), 0)
}

# Kim and Haziza's term for a total, where it is positive.
unsampled_variance <- function(fit, errors) {
  d <- fit$d
  z <- fit$propensity$z
  weights <- fit$propensity$weights
  if (!fit$fpc || !fit$is_joint || length(errors) < 0.01 * sum(d)) return(0)
  steps <- lapply(z, function(m) matrix(1, nrow(m)))
  for (j in seq_len(ncol(z$survey))) {
    cuts <- unique(weighted_quantile(z$survey[, j], abs(d), 1:9 / 10))
    steps <- Map(function(own, m) cbind(own, outer(m[, j], cuts[cuts < max(z$survey[, j])], ">")), steps, z)
  }
  slopes <- pseudo_inverse(crossprod(steps$sample)) %*% crossprod(steps$sample, errors^2)
  variances <- lapply(steps, function(m) drop(m %*% slopes))
  max(sum(d * variances$survey) - sum(weights * variances$sample), 0)
}

# Each row's weight in the regression estimate of a total.
implied_weights <- function(fit) {
  x <- fit$outcome$x
  precision <- if (fit$is_linear) 1 / fit$outcome$sample$scale^2 else 1
  drop(x$sample %*% pseudo_inverse(crossprod(x$sample * sqrt(precision))) %*% colSums(x$survey * fit$d)) * precision
}
