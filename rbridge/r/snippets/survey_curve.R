# survfit's weighted curve at some times ("pstate"), or the area under it ("rmst"), with the design's variance.
# svykm has no SE for this curve, so survey is given survfit's influence values, or refits it in each replicate.
survey_curve <- function(design, response, times, type, by = NULL) {
  y <- model.frame(response, design$variables, na.action = na.pass)[[1]]
  w <- weights(design, "sampling")
  cell <- if (is.null(by)) rep(1, length(w)) else interaction(model.frame(by, design$variables, na.action = na.pass))
  groups <- lapply(sort(unique(cell[w != 0])), function(k) which(cell %in% k & w != 0 & !is.na(y)))
  curve <- function(rows, w, ...) {
    rows <- rows[w[rows] > 0]
    survfit(y[rows] ~ 1, weights = w[rows], id = rows, ...)
  }
  # The values are linear in a curve's `steps`, which has a row for the start and one for each time of the fit.
  read <- function(fit, steps) {
    if (type == "pstate") return(steps[findInterval(times, fit$time) + 1, , drop = FALSE])
    t(sapply(times, function(horizon) diff(pmin(c(0, fit$time, Inf), horizon)))) %*% steps
  }
  values <- function(fit) c(read(fit, if (is.null(fit$pstate)) cbind(c(1, fit$surv)) else rbind(0, fit$pstate[, -1, drop = FALSE])))
  estimates <- function(w, data) c(do.call(rbind, lapply(groups, function(rows) values(curve(rows, w, se.fit = FALSE)))))
  if (inherits(design, "svyrep.design")) return(withReplicates(design, estimates))
  influence_of <- function(rows, w) {
    fit <- curve(rows, w, influence = TRUE)
    each <- if (is.null(fit$pstate)) list(fit$influence.surv) else asplit(fit$influence.pstate, 3)[-1]
    last <- function(m) m[, ncol(m) - length(fit$time) + seq_along(fit$time), drop = FALSE]
    do.call(cbind, lapply(each, function(m) t(read(fit, rbind(0, t(last(m)))))))
  }
  influence <- array(0, c(length(w), length(groups), length(estimates(w)) / length(groups)))
  for (k in seq_along(groups)) {
    own <- influence_of(groups[[k]], w)
    # For some curves, and in some versions, survfit multiplies by the weights. Doubling them then changes nothing.
    is_weighted <- sum(abs(influence_of(groups[[k]], 2 * w))) > 0.75 * sum(abs(own))
    influence[groups[[k]], k, ] <- if (is_weighted) own / w[groups[[k]]] else own
  }
  structure(estimates(w), var = vcov(svytotal(matrix(influence, length(w)), design)), class = "svystat")
}
