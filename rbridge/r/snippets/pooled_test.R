# t tests by Rubin's rules for their normal scores; others by D2, of Li, Meng, Raghunathan and Rubin (1991).
pooled_test <- function(tests, is_t) {
  column <- function(name) do.call(cbind, lapply(tests, `[[`, name))
  p <- column("p_value")
  m <- length(tests)
  if (isTRUE(all(p == p[, 1]))) return(tests[[1]])
  if (is_t) {
    scores <- ifelse(p > 0, -sign(column("statistic")) * qnorm(p / 2), column("statistic"))
    between <- (1 + 1 / m) * apply(scores, 1, var)
    statistic <- rowMeans(scores) / sqrt(1 + between)
    df <- (m - 1) * (1 + 1 / between)^2
    return(data.frame(statistic, df, p_value = 2 * pt(-abs(statistic), df)))
  }
  is_f <- !is.null(tests[[1]]$numerator_df)
  k <- rowMeans(column(if (is_f) "numerator_df" else "df"))
  chi_squares <- if (is_f) ifelse(p > 0, qchisq(p, k, lower.tail = FALSE), column("statistic") * k) else column("statistic")
  r <- (1 + 1 / m) * apply(sqrt(chi_squares), 1, var)
  statistic <- pmax((rowMeans(chi_squares) / k - (m + 1) / (m - 1) * r) / (1 + r), 0)
  df <- k^(-3 / m) * (m - 1) * (1 + 1 / r)^2
  p_value <- pf(statistic, k, df, lower.tail = FALSE)
  if (is_f) {
    # The F that has this p-value, on degrees of freedom that count the imputations' own.
    df <- 1 / (1 / df + 1 / rowMeans(column("df")))
    statistic <- (1 / qbeta(p_value, df / 2, k / 2) - 1) * df / k
  }
  data.frame(statistic, numerator_df = k, df, p_value)
}
