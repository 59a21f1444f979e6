# The integrated estimators, written for clarity rather than speed.

# The weighted sum over one sample's rows of the model's CDF at t (or of its mean, if t is NA): each row's
# value, and the effect of each row of the nonprobability sample through G and through the parameters.
imputed <- function(fit, side, w, t, with_residuals) {
  own <- fit[[side]]
  e <- fit$e
  n <- length(e)
  if (is.na(t)) {
    centre <- if (with_residuals) mean(e) else 0
    size <- sum(w * own$scale) * with_residuals
    derivative <- colSums((own$a + centre * own$b) * w * own$scale) - size * colMeans(fit$sample$a + e * fit$sample$b)
    return(list(values = own$mean + centre * own$scale, by_g = size * (e - mean(e)) / n, by_beta = drop(fit$influence %*% derivative)))
  }
  r <- (t - own$mean) / own$scale
  above <- function(x) sum(w) - c(0, cumsum(w[order(r)]))[findInterval(x, sort(r), left.open = TRUE) + 1]
  g <- stats::ecdf(e)
  h <- fit$bandwidth
  derivative <- (colMeans((fit$sample$a + e * fit$sample$b) * (above(e - h) - above(e + h))) -
    colSums((own$a + r * own$b) * w * (g(r + h) - g(r - h)))) / (2 * h)
  list(values = g(r), by_g = (above(e) - mean(above(e))) / n, by_beta = drop(fit$influence %*% derivative))
}

# The smallest t at which an increasing function reaches p, by bisection down to neighbouring doubles.
invert <- function(cdf, p, low, high, tolerance) {
  if (is.na(p) || abs(p - 0.5) > 0.5 + 1e-11) return(NA)
  repeat {
    middle <- (low + high) / 2
    if (middle <= low || middle >= high) return(high)
    if (cdf(middle) >= max(min(p, 1) * (1 - tolerance), 1e-300)) high <- middle else low <- middle
  }
}

# `design` is NULL for a population, which has `counts`. `codes` stand for a categorical outcome. `outside` marks the rows
# that a subset left out.
fit_integration <- function(design, counts, is_joint, sample, survey, used, outside, outcome, codes, tilt,
                            formula, scale_formula, model, selection, calibrated, balanced, fpc, fraction) {
  y <- if (!is.null(codes)) codes else stats::model.frame(stats::as.formula(outcome, env = asNamespace("stats")), sample)[[1]]
  y <- as.double(y)
  offset <- tilt$slope * (y - mean(y)) + c(0, tilt$amounts)[match(y, tilt$values, 0) + 1]
  all_rows <- if (is.null(design)) seq_along(used) else design$variables$.row
  kept <- which(used[all_rows])
  rows <- all_rows[kept]
  d <- if (is.null(design)) counts[kept] else stats::weights(design, "sampling")[kept]
  fit <- list(design = design, is_joint = is_joint, kept = kept, rows = rows, d = d, y = y)
  fit <- c(fit, list(fpc = fpc, fraction = fraction, is_linear = identical(model, "linear")))
  others <- survey[outside, , drop = FALSE]
  survey <- survey[rows, , drop = FALSE]
  if (!is.null(formula)) {
    fit$outcome <- fit_outcome(formula, scale_formula, model, y, sample, survey)
    fit$others <- if (!is.null(outside)) columns_of_others(formula, sample, others)
  }
  if (!is.null(balanced)) {
    has_score <- length(unique(y)) > 1 && (is.null(codes) || length(unique(y)) == 2)
    fit$balancing <- fit_balancing(fit, selection, balanced, sample, survey, offset, has_score)
  } else if (!is.null(selection)) {
    fit$propensity <- fit_propensity(selection, calibrated, sample, survey, d, offset)
  }
  fit
}

# The survey's variance of a subpopulation's mean of `averaged`, plus the whole total of `totalled`.
survey_variance <- function(fit, inside, averaged, totalled, size) {
  if (is.null(fit$design)) return(0)
  spread <- function(values) replace(numeric(nrow(fit$design$variables)), fit$kept, values)
  design <- fit$design
  design$variables <- data.frame(top = spread(averaged * inside), bottom = spread(inside), rest = spread(totalled))
  if (!inherits(design, "svyrep.design")) {
    centre <- if (is.null(size) && any(inside)) stats::weighted.mean(averaged[inside], fit$d[inside]) else 0
    divisor <- if (!is.null(size)) size else if (any(inside)) sum(fit$d[inside]) else 1
    linear <- with(design$variables, (top - centre * bottom) / divisor + rest)
    return(c(stats::vcov(survey::svytotal(linear, design))))
  }
  c(stats::vcov(survey::withReplicates(design, function(w, data) {
    with(data, sum(w * top) / (if (!is.null(size)) size else if (any(inside)) sum(w * bottom) else 1) + sum(w * rest))
  })))
}

# One subpopulation's estimator: its CDF, and at any point the estimate, the survey's part of its variance, the whole
# variance, the variance of that, and an allowance. `marked(t)` is what is averaged over the sample.
estimator <- function(fit, method, in_survey, in_sample, size, is_total, marked, count_model) {
  y <- fit$y
  model <- fit$outcome
  tie <- 1e-11 * diff(range(y))
  w <- fit$d * in_survey / (if (is.null(size)) sum(fit$d[in_survey]) else size)
  weights <- if (is.null(fit$propensity)) rep(1, length(y)) else fit$propensity$weights
  is_ratio <- is.null(size) || method == "naive"
  u <- weights * in_sample / (if (is_ratio) sum(weights[in_sample]) else size)
  # Weights that sum to exactly the known size were made to, so their sum has no error.
  varying_size <- if (is_total || isTRUE(abs(sum(fit$d) / size - 1) >= 1e-6)) size
  model_cdf <- function(side, w, t) sum(w * stats::ecdf(model$e)((t - model[[side]]$mean) / model[[side]]$scale))
  weighted_cdf <- function(t) sum(u[y <= t])
  cdf <- switch(method,
    residual = function(t, tie = 0) model_cdf("survey", w, t + tie),
    plugin = function(t, tie = 0) sum(w[model$survey$mean <= t + tie]),
    function(t, tie = 0) weighted_cdf(t)
  )
  if (method == "doubly_robust") {
    knots <- sort(unique(y))
    count <- max(128, 2e6 %/% length(y))
    if (length(knots) > count) knots <- unique(sort(y)[round(sin(seq(0, pi / 2, length.out = count))^2 * (length(y) - 1)) + 1])
    shares <- vapply(knots, weighted_cdf, 0)
    knots <- knots[diff(c(0, shares)) > 0]
    delayedAssign("monotone", {
      raw <- vapply(knots, function(t) weighted_cdf(t) + model_cdf("survey", w, t + tie) - model_cdf("sample", u, t + tie), 0)
      fitted <- pmin(pmax(stats::isoreg(raw)$yf, 0), 1)
      c(0, if (is_ratio) c(utils::head(fitted, -1), 1) else fitted)
    })
    cdf <- function(t, tie = 0) stats::approx(c(0, unique(shares[shares > 0])), monotone, weighted_cdf(t), rule = 2)$y
  }
  at <- function(t) {
    averaged <- totalled <- numeric(length(fit$d))
    influence <- estimate <- unseen <- 0
    if (!is.null(model)) {
      part <- imputed(model, "survey", w, t + tie, method == "residual")
      if (method == "plugin" && !is.na(t)) {
        m <- model$survey$mean
        reach <- 2 * sqrt(mean((m[in_survey] - mean(m[in_survey]))^2)) * (sum(w)^2 / sum(w^2))^(-1 / 3) + tie
        part <- imputed(model, "survey", -w * (abs(m - t) <= reach) / (2 * reach), NA, FALSE)
        part$values <- as.double(m <= t + tie)
      }
      averaged <- part$values
      estimate <- sum(w * averaged)
      influence <- part$by_g + count_model * part$by_beta
      if (count_model && (method == "residual" || (method == "plugin" && is.na(t)))) {
        variances <- if (is.na(t)) mean((model$e - mean(model$e))^2) * model$survey$scale^2 else averaged * (1 - averaged)
        unseen <- unmodelled_share(fit, in_survey, is.na(t) && fit$fraction > 0) * sum(w * variances) * sum(w) / sum(fit$d[in_survey])
      }
    }
    if (method %in% c("naive", "ipw", "doubly_robust")) {
      values <- marked(t)
      if (!is.null(model)) {
        part <- imputed(model, "sample", -u, t + tie, FALSE)
        values <- values - part$values
        influence <- influence + part$by_g + part$by_beta
        unseen <- unsampled_variance(fit, values * in_sample) * (sum(u) / sum(weights[in_sample]))^2
      }
      estimate <- estimate + sum(u * values)
      own <- u * (values - is_ratio * sum(u * values))
      influence <- influence + own
      if (method == "naive") influence <- influence * sqrt(length(y) / (length(y) - 1)) else {
        loading <- colSums(fit$propensity$slopes * own / weights)
        totalled <- drop(fit$propensity$terms$survey %*% loading)
        influence <- (influence - drop(fit$propensity$terms$sample %*% loading)) * sqrt(1 - fit$fpc / weights)
      }
    } else {
      influence <- influence - mean(influence)
      if (is.na(t) && fit$fraction > 0) influence <- influence * sqrt(correction(fit, implied_weights(fit)))
    }
    from_survey <- if (method == "naive") 0 else survey_variance(fit, in_survey & !is.null(model), averaged, totalled, varying_size)
    if (!is.null(model) && !is.na(t)) estimate <- cdf(t, tie)
    c(estimate, from_survey, from_survey + sum(influence^2) + unseen, 0, 0)
  }
  list(cdf = cdf, at = at)
}

estimate <- function(fit, method, statistic, points, survey_group, sample_group, groups, size, count_model, df, level, logit) {
  if (!is.null(fit$design)) {
    old <- set_lonely_rule(fit$design)
    on.exit(options(old))
  }
  is_total <- statistic == "total"
  marked <- function(t) if (is.na(t)) fit$y else as.double(if (statistic == "proportion") fit$y == t else fit$y <= t)
  rows <- list()
  for (g in seq_len(groups)) {
    # A group of -1 marks a sample that is not split: all its rows serve every group.
    in_survey <- survey_group[fit$rows] %in% c(g, -1)
    in_sample <- sample_group %in% c(g, -1)
    if (!(any(in_survey) || is.null(fit$outcome)) || !any(in_sample)) {
      rows <- c(rows, rep(list(rep(NA_real_, 5)), length(points)))
      next
    }
    own <- if (method == "balanced") balanced_estimator(fit, in_survey, in_sample, statistic, marked)
      else estimator(fit, method, in_survey, in_sample, if (is_total) 1 else size, is_total, marked, count_model)
    inside <- seq_len(NROW(fit$design$variables)) %in% fit$kept[in_survey | is.null(fit$outcome)]
    available <- if (is.null(fit$design)) Inf else survey::degf(rows_of(fit$design, inside))
    reach <- 10 * max(abs(c(fit$y, fit$outcome$survey$mean, max(abs(c(fit$outcome$e, 0))) * fit$outcome$survey$scale))) + 1
    quantile <- function(p) invert(own$cdf, p, -reach, reach, if (method == "residual") 1e-13 else 1e-9)
    rows <- c(rows, lapply(points, function(point) {
      t <- switch(statistic, mean = , total = NA, quantile = quantile(point), point)
      found <- own$at(t)
      variance <- sum(found[c(3, 5)], na.rm = TRUE)
      from_survey <- if (found[2] > 1e-12 * variance) min(found[2] / variance, 1)^2 / available else 0
      from_sample <- if (found[4] > 0) min(found[4] / variance^2, 1) / 2 else 0
      own_df <- if (identical(df, "design")) available else if (!is.null(df)) df else 1 / (from_survey + from_sample)
      critical <- suppressWarnings(stats::qt((1 + level) / 2, own_df))
      se <- sqrt(found[3] + found[5])
      margin <- c(-1, 1) * critical * se
      if (statistic == "quantile") {
        limits <- vapply(point + margin, quantile, 0)
        return(c(t, diff(limits) / (2 * critical), limits, own_df))
      }
      limits <- found[1] + margin
      if (logit && min(found[1], 1 - found[1]) > 1e-11) limits <- stats::plogis(stats::qlogis(found[1]) + margin / (found[1] * (1 - found[1])))
      c(found[1], se, if (!is.na(t) || (!is_total && is_indicator(fit$y))) pmin(pmax(limits, 0), 1) else limits, own_df)
    }))
  }
  do.call(rbind, rows)
}
