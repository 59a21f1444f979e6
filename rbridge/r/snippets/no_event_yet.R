# Clopper and Pearson's lower limit for the chance of no event, among as many rows as stay at risk until each time.
no_event_yet <- function(y, times, level) {
  y <- unclass(y[!is.na(y)])
  entry <- if (ncol(y) == 3) y[, 1] else -1
  at_risk <- function(time) sum(entry < time & y[, ncol(y) - 1] >= time)
  at_start <- sum(entry <= min(entry) & y[, ncol(y) - 1] >= 0)
  ifelse(times > max(min(entry), 0), ((1 - level) / 2)^(1 / pmax(pmin(sapply(times, at_risk), at_start), 1)), 1)
}
