# Clopper and Pearson's limits, for a number of trials that need not be whole.
exact_limits <- function(share, n, level) {
  tail <- (1 - level) / 2
  cbind(qbeta(tail, n * share, n * (1 - share) + 1), qbeta(1 - tail, n * share + 1, n * (1 - share)))
}

# Korn and Graubard's limits, with the effective sample size at most `most`. `n` counts the rows with weight.
beta_limits <- function(fit, n, df, level, most = Inf, spread = NA) {
  share <- c(coef(fit))
  at_edge <- pmin(share, 1 - share) < 1e-11
  spread <- rep_len(spread, length(share))
  effective <- ifelse(at_edge | SE(fit) < 1e-11, n, ifelse(is.na(spread), share * (1 - share), spread) / c(SE(fit))^2)
  effective <- pmin(effective * (qt((1 - level) / 2, n - 1) / qt((1 - level) / 2, df))^2, most)
  exact_limits(ifelse(at_edge, round(share), share), ifelse(at_edge & is.finite(most), n, effective), level)
}

# n times the variance of standardized shares in a stratified random sample. NA unless the rows have the standard's shares.
standardized_spread <- function(design, values, level, shares) {
  w <- weights(design, "sampling")
  used <- w != 0
  level <- factor(level[used])
  sums <- c(rowsum(w[used], level))
  if (!isTRUE(all.equal(sums / sum(sums), shares, tolerance = 1e-7))) return(NA)
  p <- rowsum(values[used, , drop = FALSE] * w[used], level) / sums
  spread <- sum(used) * colSums(shares^2 * p * (1 - p) / c(table(level)))
  ifelse(spread > 0, spread, NA)
}
