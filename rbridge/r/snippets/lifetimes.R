# Each row's fitted chance of `outcome`, from the rows marked `among`.
chance_of <- function(outcome, among, weights, covariates) {
  if (all(outcome[among])) return(rep(1, length(outcome)))
  if (is.null(covariates)) return(rep(stats::weighted.mean(outcome[among], weights[among]), length(outcome)))
  fit <- suppressWarnings(stats::glm.fit(
    cbind(1, covariates), as.numeric(outcome), weights * among / mean(weights),
    family = stats::quasibinomial(), control = list(epsilon = 1e-14, maxit = 100)
  ))
  fit$fitted.values
}

# survfit's curve for the rows with a time, each weighted by the inverse of its chance of having one.
weighted_survfit <- function(time, died, weights, entry, covariates, start, by_event, level, influence = FALSE) {
  timed <- !is.na(time)
  filled <- !is.na(died)
  chance <- chance_of(if (by_event) filled else timed, rep(TRUE, length(time)), weights, covariates)
  if (by_event) for (status in 0:1) {
    own <- filled & died == status
    chance[own] <- chance[own] * chance_of(timed, own, weights, covariates)[own]
  }
  rows <- data.frame(time, died, w = weights / chance, id = seq_along(time))[timed, ]
  formula <- survival::Surv(time, died) ~ 1
  if (!is.null(entry) || !is.null(start)) {
    # Near ties are mended first, as survfit would mend them, to find the rows that are never at risk.
    both <- survival::aeqSurv(survival::Surv(c(rows$time, entry[timed])))[, 1]
    rows$time <- both[seq_len(nrow(rows))]
    rows$entry <- pmax(if (is.null(entry)) 0 else both[-seq_len(nrow(rows))], max(start, 0))
    rows <- rows[rows$time > rows$entry, ]
    formula <- survival::Surv(entry, time, died) ~ 1
  }
  if (diff(range(rows$w)) <= 1e-12 * rows$w[1]) {
    return(survival::survfit(formula, data = rows, conf.type = "log-log", conf.int = level))
  }
  fit <- survival::survfit(
    formula,
    data = rows, weights = w, id = id, robust = TRUE, influence = as.integer(influence),
    conf.type = "log-log", conf.int = level
  )
  # Rounding can leave a weighted curve a hair from 0, with limits that mean nothing.
  ended <- fit$surv < 1e-12
  fit$surv[ended] <- 0
  fit$lower[ended] <- fit$upper[ended] <- NA
  fit
}

kaplan_meier <- function(at, level, ...) {
  fit <- weighted_survfit(level = level, ...)
  step <- findInterval(at, fit$time) + 1
  se <- if (isTRUE(fit$logse)) fit$std.err * fit$surv else fit$std.err
  found <- cbind(c(1, fit$surv), c(0, se), c(NA, fit$lower), c(NA, fit$upper))[step, , drop = FALSE]
  found[found[, 1] == 0, 2:4] <- NA
  found[found[, 1] == 1, 3:4] <- NA
  found[at > max(fit$time) & found[, 1] > 0, ] <- NA
  found
}

quantiles <- function(at, level, ...) {
  found <- stats::quantile(weighted_survfit(level = level, ...), at)
  width <- ifelse(found$upper > found$lower, found$upper - found$lower, NA)
  cbind(found$quantile, width / (2 * stats::qnorm(0.5 + level / 2)), found$lower, found$upper)
}

restricted_means <- function(at, level, ...) {
  fit <- weighted_survfit(level = level, influence = TRUE, ...)
  t(vapply(at, function(horizon) {
    if (horizon > max(fit$time) && min(fit$surv) > 0) return(rep(NA_real_, 4))
    if (horizon < min(fit$time)) return(c(horizon, 0, NA, NA))
    table <- summary(fit, rmean = horizon)$table
    mean <- table[[grep("^\\*?rmean", names(table))]]
    se <- table[[grep("se(rmean)", names(table), fixed = TRUE)]]
    if (!is.null(fit$influence.surv)) {
      # summary() takes weights for counts of rows, so the SE comes from each row's influence on the curve.
      se <- sqrt(sum((fit$influence.surv %*% diff(pmin(c(fit$time, horizon), horizon)))^2))
    }
    half <- if (se > 1e-12 * horizon) stats::qnorm(0.5 + level / 2) * se else NA
    c(mean, se, max(mean - half, 0), min(mean + half, horizon))
  }, numeric(4)))
}
