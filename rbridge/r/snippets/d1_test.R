# D1, with Reiter's (2007) degrees of freedom where they exist. `gaps` has a column for each imputation.
d1_test <- function(gaps, within, df, adjusted, estimates_df) {
  m <- ncol(gaps)
  within <- apply(within, 1:2, mean)
  test <- wald_test(numbered(rowMeans(gaps), within), seq_len(nrow(gaps)), 0, df, adjusted)
  k <- test$numerator_df
  scale <- tcrossprod(sqrt(diag(within)))
  r <- (1 + 1 / m) * sum(diag(qr.coef(qr(within / scale, tol = 1e-9), cov(t(gaps)) / scale)), na.rm = TRUE) / k
  t <- k * (m - 1)
  large <- if (t > 4) 4 + (t - 4) * (1 + (1 - 2 / t) / r)^2 else t * (1 + 1 / k) * (1 + 1 / r)^2 / 2
  shrunk <- (test$df + 1) / (test$df + 3) * test$df
  a <- r * t / max(t - 2, 1)
  c1 <- shrunk - 2 * (1 + a)
  c2 <- shrunk - 4 * (1 + a)
  df <- if (!estimates_df || r < 1e-20) test$df else if (is.infinite(test$df)) large else if (t <= 4 || c2 <= 0) {
    1 / (1 / large + (1 + r) / shrunk)
  } else {
    terms <- c1 / ((1 + a)^2 * c2) + 8 * c1 / ((1 + a) * c2^2) + 4 / ((1 + a) * c2) + 4 / (c2 * c1) + 16 * c1 / c2^3 + 8 / c2^2
    4 + 1 / (1 / c2 + a^2 * terms / (t - 4))
  }
  statistic <- test$statistic / (1 + r)
  data.frame(statistic, numerator_df = k, df, p_value = pf(statistic, k, df, lower.tail = FALSE))
}
