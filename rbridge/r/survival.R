# The Kaplan-Meier curve of the rows with a time, each weighted by the inverse of its chance of having one.
kaplan_meier <- function(time, died, weights, by_event, at, level) {
  timed <- !is.na(time)
  class <- if (by_event) died else rep(0, length(time))
  availability <- stats::ave(weights * timed, class) / stats::ave(weights, class)
  rows <- data.frame(time, died, w = weights / availability, id = seq_along(time))[timed, ]
  fit <- survival::survfit(
    survival::Surv(time, died) ~ 1,
    data = rows, weights = w, id = id, robust = TRUE, conf.type = "log-log", conf.int = level, timefix = FALSE
  )
  step <- findInterval(at, fit$time) + 1
  se <- if (isTRUE(fit$logse)) fit$std.err * fit$surv else fit$std.err
  found <- cbind(c(1, fit$surv), c(0, se), c(NA, fit$lower), c(NA, fit$upper))[step, , drop = FALSE]
  ended <- found[, 1] < 1e-12
  found[ended, 1] <- 0
  found[ended, 2:4] <- NA
  found[found[, 1] == 1, 3:4] <- NA
  found[at > max(fit$time) & found[, 1] > 0, ] <- NA
  found
}
