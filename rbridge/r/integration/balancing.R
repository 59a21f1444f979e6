# Balancing weights on a basis of splines and products, and their estimator.

# A function that clips a number to each interval between its quantiles.
ramps <- function(values, shares, knots) {
  edges <- weighted_quantile(values, shares, seq(0, 1, length.out = knots + 2))
  edges <- edges[diff(c(-Inf, edges)) > 1e-8 * diff(range(edges)) + 1e-12 * max(abs(edges))]
  function(x) vapply(seq_along(edges[-1]), function(k) pmin(pmax(x, edges[k]), edges[k + 1]), x)
}

indicators <- function(values) {
  levels <- sort(unique(values))
  function(x) 1 * outer(x, if (length(levels) > 2) levels else levels[-1], "==")
}

# Some functions of one covariate on both sides, centred at the survey's means.
feature <- function(functions, covariate, shares) {
  columns <- lapply(covariate, function(x) matrix(functions(x), length(x)))
  centred <- lapply(columns, sweep, 2, colSums(columns$survey * shares))
  c(centred, list(variance = colSums(centred$survey^2 * shares)))
}

product <- function(a, b) {
  first <- rep(seq_along(a$variance), each = length(b$variance))
  second <- rep(seq_along(b$variance), length(a$variance))
  list(
    sample = a$sample[, first, drop = FALSE] * b$sample[, second, drop = FALSE],
    survey = a$survey[, first, drop = FALSE] * b$survey[, second, drop = FALSE],
    variance = a$variance[first] * b$variance[second]
  )
}

# The products of as many covariates as give at most 150, the least balanced first.
products <- function(features) {
  widths <- vapply(features, function(f) length(f$variance), 0)
  imbalance <- vapply(features, function(f) max(colMeans(f$sample)^2 / f$variance), 0)
  chosen <- integer()
  for (index in order(-imbalance)) {
    own <- widths[c(chosen, index)]
    if ((sum(own)^2 - sum(own^2)) / 2 <= 150) chosen <- c(chosen, index)
  }
  if (length(chosen) < 2) return(list())
  utils::combn(features[chosen], 2, function(pair) product(pair[[1]], pair[[2]]), simplify = FALSE)
}

# `is_category` names the covariates.
splines_and_products <- function(is_category, sample, survey, shares) {
  knots <- min(max(150 %/% max(sum(!is_category), 1) - 1, 1), 8)
  splines <- coarse <- list()
  for (name in names(is_category)) {
    covariate <- lapply(list(sample = sample, survey = survey), function(frame) frame[[name]])
    if (is_category[[name]]) {
      covariate <- lapply(covariate, as.character)
      own <- feature(indicators(covariate$survey), covariate, shares)
    } else {
      fine <- feature(ramps(covariate$survey, shares, knots), covariate, shares)
      if (length(fine$variance) > 1) splines <- c(splines, list(fine))
      own <- feature(ramps(covariate$survey, shares, 1), covariate, shares)
    }
    if (length(own$variance) %in% 1:150) coarse <- c(coarse, list(own))
  }
  list(splines = splines, products = products(coarse))
}

# The inverse of the columns' weighted covariance plus the penalty. Their scales differ too much for a plain solve.
penalised_inverse <- function(columns, shares, penalty) {
  curvature <- stats::cov.wt(columns, shares, method = "ML")$cov + diag(penalty, length(penalty))
  scales <- outer(sqrt(diag(curvature)), sqrt(diag(curvature)))
  chol2inv(chol(curvature / scales)) / scales
}

entropy_balance <- function(columns, target, penalty, offset) {
  columns <- sweep(columns, 2, target)
  exponents <- function(gamma) drop(columns %*% gamma) + offset
  log_total <- function(x) max(x) + log(sum(exp(x - max(x))))
  loss <- function(gamma) log_total(exponents(gamma)) + sum(penalty * gamma^2) / 2
  gamma <- numeric(length(target))
  for (round in 1:100) {
    shares <- exp(exponents(gamma) - log_total(exponents(gamma)))
    gradient <- colSums(columns * shares) + penalty * gamma
    step <- -drop(penalised_inverse(columns, shares, penalty) %*% gradient)
    if (-sum(step * gradient) < 1e-24) break
    while (loss(gamma + step) > loss(gamma) + 1e-12) step <- step / 2
    gamma <- gamma + step
  }
  shares
}

fit_balancing <- function(fit, formula, covariates, sample, survey, offset, has_score) {
  d <- fit$d
  n <- nrow(sample)
  shares <- abs(d) / sum(abs(d))
  z <- lapply(matrices(formula, sample, survey), function(m) m[, -1, drop = FALSE])
  basis <- lapply(z, sweep, 2, colMeans(z$survey))
  spread <- colSums(basis$survey^2 * shares) + colMeans(basis$sample^2)
  penalty <- 1e-10 * ifelse(spread > 0, spread, 1)
  score <- NULL
  if (fit$is_joint) {
    parts <- splines_and_products(unlist(covariates), sample, survey, shares)
    features <- c(parts$splines, parts$products)
    variances <- unlist(lapply(features, `[[`, "variance"))
    chance <- 1 / n + if (is.null(fit$design)) 0 else sum(d^2) / sum(d)^2
    strength <- (3 + 200 * length(variances) / n) * chance
    for (own in features) basis <- Map(cbind, basis, own[names(basis)])
    count <- length(unlist(lapply(parts$products, `[[`, "variance")))
    strengths <- c(rep(strength, length(variances) - count), rep(max(strength, (12 * count / n)^4), count))
    penalty <- c(penalty, strengths * variances)
    if (has_score) {
      ranks <- (rank(fit$y) - 0.5) / n - 0.5
      slopes <- penalised_inverse(basis$sample, rep(1 / n, n), penalty) %*% colMeans(basis$sample * ranks)
      score <- lapply(basis, function(m) drop(m %*% slopes))
      spline <- feature(ramps(score$survey, shares, 10), score, shares)
      basis <- Map(cbind, basis, spline[names(basis)])
      penalty <- c(penalty, strength * spline$variance)
    }
  }
  target <- colSums(basis$survey * d) / sum(d)
  own <- entropy_balance(basis$sample, target, penalty, offset)
  centred <- sweep(basis$sample, 2, colSums(basis$sample * own))
  inverse <- penalised_inverse(centred, own, penalty)
  list(
    shares = own, sample = centred, survey = sweep(basis$survey, 2, target), inverse = inverse, score = score,
    leverage = pmin(own * (1 + rowSums(centred %*% inverse * centred)), 0.9)
  )
}

is_indicator <- function(y) setequal(y, 0:1)

# The finite population correction of rows with these weights, where the sample is a large `fraction` of the population.
correction <- function(fit, weights) {
  if (fit$fraction == 0) 1 else pmax(1 - 1 / pmax(weights, 1), (1 - fit$fraction) / 2)
}

# What is added to the variance of a share that few rows inform, or whose tail the sample does not reach.
allowance <- function(fit, in_survey, statistic, share, size) {
  if (size < 10) return(NA)
  if (statistic == "total" || (statistic == "mean" && !is_indicator(fit$y))) return(0)
  score <- fit$balancing$score
  unreached <- 0
  if (!is.null(score) && !statistic %in% c("mean", "proportion")) {
    ends <- range(score$sample) + c(-1, 1) * 1e-9 * diff(range(score$sample))
    beyond <- if (share < 0.5) score$survey < ends[1] else score$survey > ends[2]
    unreached <- stats::weighted.mean(beyond, fit$d * (in_survey | !any(in_survey)))
  }
  tail <- max(min(share, 1 - share), 0)
  (unreached > tail / 4) * (unreached / 2)^2 + (tail * size < 5) * (1.5 / size)^2
}

# As `estimator`.
balanced_estimator <- function(fit, in_survey, in_sample, statistic, marked) {
  own <- fit$balancing
  size <- sum(fit$d)
  u <- own$shares * in_sample / sum(own$shares[in_sample])
  at <- function(t) {
    values <- marked(t)
    if (statistic == "total") {
      estimate <- size * sum(own$shares * in_sample * values)
      deviations <- size * in_sample * values - estimate
    } else {
      estimate <- sum(u * values)
      deviations <- in_sample * (values - estimate) / sum(own$shares[in_sample])
    }
    slopes <- own$inverse %*% colSums(own$sample * own$shares * deviations)
    influence <- own$shares * (deviations - drop(own$sample %*% slopes)) / (1 - own$leverage)
    influence <- influence * sqrt(correction(fit, size * own$shares))
    totalled <- (drop(own$survey %*% slopes) + estimate * (statistic == "total")) / size
    from_survey <- survey_variance(fit, logical(length(totalled)), 0, totalled, NULL)
    extra <- allowance(fit, in_survey, statistic, estimate, 1 / sum(u^2))
    c(estimate, from_survey, from_survey + sum(influence^2), sum(influence^4), extra)
  }
  list(cdf = function(t) sum(u[fit$y <= t]), at = at)
}
