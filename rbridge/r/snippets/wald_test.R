# Redundant hypotheses, such as shares that sum to 1, lower the rank. The adjustment is Hotelling's.
wald_test <- function(estimates, rows, null, df, adjusted) {
  covariance <- vcov(estimates)[rows, rows, drop = FALSE]
  gaps <- (coef(estimates)[rows] - null) / sqrt(diag(covariance))
  decomposed <- qr(cov2cor(covariance), tol = 1e-9)
  rank <- decomposed$rank
  statistic <- sum(gaps * qr.coef(decomposed, gaps), na.rm = TRUE) / rank
  if (adjusted && is.finite(df)) {
    statistic <- statistic * (df - rank + 1) / df
    df <- df - rank + 1
  }
  data.frame(statistic, numerator_df = rank, df, p_value = pf(statistic, rank, df, lower.tail = FALSE))
}
