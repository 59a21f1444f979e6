# The integrated estimators from lm, glm and the survey package, written for clarity rather than speed.

matrices <- function(formula, sample, survey) {
  frame <- stats::model.frame(stats::as.formula(formula, env = asNamespace("stats")), sample, drop.unused.levels = TRUE)
  terms <- stats::terms(frame)
  other <- suppressWarnings(stats::model.frame(terms, survey, xlev = stats::.getXlevels(terms, frame)))
  list(sample = stats::model.matrix(terms, frame), survey = stats::model.matrix(terms, other))
}

# glm stops on the deviance, when the coefficients have only half their digits; restarts supply the rest.
converged_glm <- function(x, y, family) {
  fit <- list(coefficients = c(family$linkfun(mean(y)) * (colnames(x)[1] == "(Intercept)"), rep(0, ncol(x) - 1)))
  for (round in 1:40) fit <- stats::glm.fit(x, y, family = family, start = fit$coefficients, control = list(maxit = 100))
  fit$coefficients
}

# For each sample: the mean, the scale, and a + r * b, the fall in a residual r as the parameters rise.
fit_outcome <- function(formula, scale_formula, model, y, sample, survey) {
  x <- matrices(formula, sample, survey)
  s <- if (!is.null(scale_formula)) matrices(scale_formula, sample, survey)
  scale <- list(sample = sample$.scale, survey = survey$.scale)
  family <- switch(model,
    linear = stats::gaussian(), logistic = stats::binomial(), poisson = stats::poisson(), gamma = stats::Gamma("log")
  )
  if (!is.null(s)) {
    gamma <- converged_glm(s$sample, stats::residuals(stats::lm(y ~ 0 + x$sample))^2, stats::Gamma("log")) / 2
    scale <- lapply(s, function(m) exp(drop(m %*% gamma)))
  }
  beta <- if (model == "linear") stats::coef(stats::lm(y ~ 0 + x$sample, weights = scale$sample^-2))
    else converged_glm(x$sample, y, family)
  parts <- lapply(c(sample = "sample", survey = "survey"), function(side) {
    linear <- drop(x[[side]] %*% beta)
    mean <- family$linkinv(linear)
    nu <- if (model == "gamma") mean else scale[[side]]
    list(
      mean = mean, scale = nu, a = cbind(x[[side]] * family$mu.eta(linear) / nu, if (!is.null(s)) 0 * s[[side]]),
      b = cbind(x[[side]] * (model == "gamma"), s[[side]])
    )
  })
  own <- parts$sample
  e <- (y - own$mean) / own$scale
  instrument <- x$sample / if (model == "linear") own$scale else 1
  influence <- (instrument * e) %*% solve(crossprod(instrument, own$a[, seq_along(beta), drop = FALSE]))
  if (!is.null(s)) influence <- cbind(influence, (s$sample * (e^2 - 1)) %*% solve(2 * crossprod(s$sample)))
  c(parts, list(e = e, influence = influence, bandwidth = 2 * (mean(sqrt(abs(e))) / 0.8222)^2 * length(e)^(-1 / 3)))
}

fit_propensity <- function(formula, calibrated, sample, survey, d) {
  z <- matrices(formula, sample, survey)
  theta <- c(stats::qlogis(nrow(sample) / sum(d)) * (colnames(z$sample)[1] == "(Intercept)"), rep(0, ncol(z$sample) - 1))
  for (round in 1:200) {
    weights <- 1 / stats::plogis(drop(z$sample %*% theta))
    chance <- stats::plogis(drop(z$survey %*% theta))
    terms <- if (calibrated) list(sample = z$sample * weights, survey = z$survey)
      else list(sample = z$sample, survey = z$survey * chance)
    curvature <- if (calibrated) crossprod(z$sample, z$sample * (weights - 1))
      else crossprod(z$survey, z$survey * d * chance * (1 - chance))
    step <- solve(curvature, colSums(terms$sample) - colSums(terms$survey * d))
    theta <- theta + step / max(1, abs(z$survey %*% step) / 2)
  }
  list(weights = weights, terms = terms, slopes = (z$sample * (weights - 1)) %*% solve(curvature))
}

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

fit_integration <- function(design, sample, survey, used, outcome, formula, scale_formula, selection, model, calibrated) {
  y <- as.double(stats::model.frame(stats::as.formula(outcome, env = asNamespace("stats")), sample)[[1]])
  kept <- which(used[design$variables$.row])
  rows <- design$variables$.row[kept]
  survey <- survey[rows, , drop = FALSE]
  d <- stats::weights(design, "sampling")[kept]
  list(
    design = design, kept = kept, rows = rows, d = d, y = y,
    outcome = if (!is.null(formula)) fit_outcome(formula, scale_formula, model, y, sample, survey),
    propensity = if (!is.null(selection)) fit_propensity(selection, calibrated, sample, survey, d)
  )
}

# The survey's variance of a subpopulation's mean of `averaged`, plus the whole total of `totalled`.
survey_variance <- function(fit, inside, averaged, totalled, size) {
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

# One subpopulation's estimator: its CDF, and at any point the estimate with both parts of its variance.
estimator <- function(fit, method, in_survey, in_sample, size, count_model) {
  y <- fit$y
  model <- fit$outcome
  tie <- 1e-11 * diff(range(y))
  w <- fit$d * in_survey / (if (is.null(size)) sum(fit$d[in_survey]) else size)
  weights <- if (is.null(fit$propensity)) rep(1, length(y)) else fit$propensity$weights
  is_ratio <- is.null(size) || method == "naive"
  u <- weights * in_sample / (if (is_ratio) sum(weights[in_sample]) else size)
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
    influence <- estimate <- 0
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
    }
    if (method %in% c("naive", "ipw", "doubly_robust")) {
      values <- if (is.na(t)) y else as.double(y <= t)
      if (!is.null(model)) {
        part <- imputed(model, "sample", -u, t + tie, FALSE)
        values <- values - part$values
        influence <- influence + part$by_g + part$by_beta
      }
      estimate <- estimate + sum(u * values)
      own <- u * (values - is_ratio * sum(u * values))
      influence <- influence + own
      if (method == "naive") influence <- influence * sqrt(length(y) / (length(y) - 1)) else {
        loading <- colSums(fit$propensity$slopes * own / weights)
        totalled <- drop(fit$propensity$terms$survey %*% loading)
        influence <- (influence - drop(fit$propensity$terms$sample %*% loading)) * sqrt(1 - 1 / weights)
      }
    } else influence <- influence - mean(influence)
    from_survey <- if (method == "naive") 0 else survey_variance(fit, in_survey & !is.null(model), averaged, totalled, size)
    c(if (is.na(t)) estimate else cdf(t, tie), from_survey, from_survey + sum(influence^2))
  }
  list(cdf = cdf, at = at)
}

estimate <- function(fit, method, statistic, points, survey_group, sample_group, groups, size, count_model, df, level, logit) {
  old <- set_lonely_rule(fit$design)
  on.exit(options(old))
  rows <- list()
  for (g in seq_len(groups)) {
    # A group of -1 marks a sample that is not split: all its rows serve every group.
    in_survey <- survey_group[fit$rows] %in% c(g, -1)
    in_sample <- sample_group %in% c(g, -1)
    if (!any(in_survey) || !any(in_sample)) {
      rows <- c(rows, rep(list(rep(NA_real_, 5)), length(points)))
      next
    }
    own <- estimator(fit, method, in_survey, in_sample, size, count_model)
    inside <- seq_len(nrow(fit$design$variables)) %in% fit$kept[in_survey]
    available <- survey::degf(rows_of(fit$design, inside))
    reach <- 10 * max(abs(c(fit$y, fit$outcome$survey$mean, max(abs(c(fit$outcome$e, 0))) * fit$outcome$survey$scale))) + 1
    quantile <- function(p) invert(own$cdf, p, -reach, reach, if (method == "residual") 1e-13 else 1e-9)
    rows <- c(rows, lapply(points, function(point) {
      t <- switch(statistic, mean = NA, cdf = point, quantile = quantile(point))
      found <- own$at(t)
      own_df <- if (identical(df, "design")) available else if (!is.null(df)) df
        else if (found[2] > 1e-12 * found[3]) available * (found[3] / found[2])^2 else Inf
      critical <- suppressWarnings(stats::qt((1 + level) / 2, own_df))
      margin <- c(-1, 1) * critical * sqrt(found[3])
      if (statistic == "quantile") {
        limits <- vapply(point + margin, quantile, 0)
        return(c(t, diff(limits) / (2 * critical), limits, own_df))
      }
      limits <- found[1] + margin
      if (logit && min(found[1], 1 - found[1]) > 1e-11) limits <- stats::plogis(stats::qlogis(found[1]) + margin / (found[1] * (1 - found[1])))
      c(found[1], sqrt(found[3]), if (statistic == "cdf") pmin(pmax(limits, 0), 1) else limits, own_df)
    }))
  }
  do.call(rbind, rows)
}
