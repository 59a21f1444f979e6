# survey's rules for a quantile, with sums of weights compared to a tolerance and tied rows in order of weight.
exact_rule <- function(x, w, p, rule) {
  sorted <- order(x, w)
  sorted <- sorted[w[sorted] != 0]
  x <- x[sorted]
  share <- cumsum(w[sorted]) / sum(w)
  n <- length(x)
  if (n == 1) return(x)
  if (rule %in% c("math", "school") && any(w < 0)) {
    share <- share[!duplicated(x, fromLast = TRUE)]
    x <- unique(x)
  }
  reached <- x[c(which(share >= p * (1 - 1e-9)), length(x))[1]]
  if (rule == "math") return(reached)
  if (rule == "school") return((reached + x[c(which(share > p * (1 + 1e-9)), length(x))[1]]) / 2)
  position <- if (rule == "hf4") share else c(0, share[-n]) / share[n - 1]
  met <- which(abs(position - p) <= 1e-9 * p)
  if (length(met)) return(x[met[1]])
  ends <- x[pmin(pmax(findInterval(p, position) + 0:1, 1), n)]
  if (ends[1] == ends[2]) ends[1] else approx(position, x, p, rule = 2, ties = "ordered")$y
}

# Woodruff's interval, around the CDF at the quantile or around the probability. Gives estimate, limits and SE.
woodruff <- function(design, x, p, rule, center, level, df) {
  w <- weights(design, "sampling")
  x[w == 0] <- 0
  estimate <- exact_rule(x, w, p, rule)
  share <- svymean(as.numeric(x <= estimate), design)
  critical <- qt((1 + level) / 2, df)
  bounds <- (if (center == "probability") p else c(coef(share))) + c(-1, 1) * critical * c(SE(share))
  limits <- vapply(bounds, function(bound) {
    is_known <- !is.na(bound) && (center == "probability" || abs(bound - 0.5) <= 0.5 + 1e-11)
    if (is_known) exact_rule(x, w, min(max(bound, 0), 1), rule) else NA_real_
  }, 0)
  c(estimate, limits, diff(limits) / (2 * critical))
}
