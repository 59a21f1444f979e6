# `share` is the part of the total variance that lies between the m imputations.
barnard_rubin_df <- function(share, m, complete) {
  observed <- (complete + 1) / (complete + 3) * complete * (1 - share)
  ifelse(share > 1e-20, 1 / (share^2 / (m - 1) + ifelse(is.finite(complete) & share < 1 - 1e-12, 1 / observed, 0)), complete)
}

scales <- list(
  log = list(to = log, from = exp, slope = function(x) 1 / x),
  "Fisher's z" = list(to = atanh, from = tanh, slope = function(r) 1 / (1 - r^2)),
  logit = list(to = qlogis, from = plogis, slope = function(p) 1 / (p * (1 - p))),
  "log-log" = list(to = function(p) -log(-log(p)), from = function(x) exp(-exp(-x)), slope = function(p) -1 / (p * log(p)))
)

# Rubin's rules for the imputations' tables, of which `lenders` give the sampling variance. With `averages` the
# estimates are averaged on the scale; otherwise only the limits are formed there.
pool_on_scale <- function(copies, lenders, complete, scale, averages, bounds, own_level, level, is_plain, barnard_rubin, on_scale) {
  column <- function(name, from = lenders) do.call(cbind, lapply(from, function(copy) copy$result[[name]]))
  estimates <- column("estimate", copies)
  se <- column("se")
  if (is_plain && isTRUE(all(estimates == estimates[, 1], se == se[, 1], na.rm = TRUE))) return(copies[[1]]$result)
  m <- length(copies)
  none <- list(to = identity, from = identity, slope = function(x) 1)
  link <- if (on_scale && averages) scales[[scale]] else none
  estimate <- link$from(rowMeans(link$to(estimates)))
  between <- (1 + 1 / m) * apply(link$to(estimates), 1, var) / link$slope(estimate)^2
  within <- rowMeans((se * link$slope(column("estimate")))^2) / link$slope(estimate)^2
  total <- within + between
  share <- ifelse(total == 0, 0, between / total)
  df <- if (barnard_rubin) barnard_rubin_df(share, m, complete) else {
    1 / (share^2 / (m - 1) + ifelse(is.finite(complete), (complete + 3) / (complete + 1) / complete * (1 + between / (1 + 1 / m) / within), 0))
  }
  critical <- qt((1 + level) / 2, df)
  limits <- estimate + (critical * sqrt(total)) %o% c(-1, 1)
  if (on_scale && scale == "identity") {
    # Each side has the variance that the imputations' limits imply: Zou and Donner (2008).
    sides <- Map(function(limit, bound) {
      implied <- abs(limit - column("estimate")) / qt((1 + own_level) / 2, column("df"))
      implied <- ifelse(is.na(column("lower")) & is.na(column("upper")), se, ifelse(limit == bound, pmax(implied, se), implied))
      critical * sqrt(rowMeans(implied^2) + between)
    }, list(column("lower"), column("upper")), bounds)
    limits <- cbind(estimate - sides[[1]], estimate + sides[[2]])
  } else if (on_scale && scale %in% names(scales)) {
    link <- scales[[scale]]
    limits <- link$from(link$to(estimate) + (critical * sqrt(total) * link$slope(estimate)) %o% c(-1, 1))
  } else if (on_scale && scale %in% c("beta", "korn_graubard")) {
    rows <- rowMeans(column("rows", copies))
    limits <- beta_limits(numbered(estimate, diag(total, length(total))), rows, df, level, if (scale == "beta") Inf else rows)
  }
  if (on_scale) {
    at_end <- which(scale != "identity" & estimate %in% bounds & !scale %in% c("beta", "korn_graubard"))
    limits[at_end, ] <- cbind(apply(column("lower"), 1, min), apply(column("upper"), 1, max))[at_end, ]
    limits <- pmin(pmax(limits, bounds[1]), bounds[2])
  }
  data.frame(estimate, se = sqrt(total), lower = limits[, 1], upper = limits[, 2], df)
}
