# The mean prediction after each of some `changes` to the data, with the variance of all its linearized values.
predictive_margins <- function(fit, changes) {
  design <- fit$survey.design
  family <- fit$family
  own <- match(rownames(model.frame(fit)), rownames(design$variables))
  w <- weights(design, "sampling")[own]
  right <- delete.response(terms(fit))
  frames <- lapply(changes, function(change) {
    rows <- if (nrow(change) == 1) 1 else as.integer(rownames(model.frame(fit)))
    model.frame(right, replace(design$variables[own, ], names(change), change[rows, , drop = FALSE]), xlev = fit$xlevels)
  })
  known <- !is.na(fit$coefficients)
  xs <- lapply(frames, function(frame) model.matrix(right, frame, fit$contrasts)[, known, drop = FALSE])
  offsets <- lapply(frames, function(frame) if (is.null(model.offset(frame))) 0 else model.offset(frame))
  predictors <- function(beta) mapply(function(x, offset) x %*% beta + offset, xs, offsets)
  means <- function(w, beta) colSums(w * family$linkinv(predictors(beta))) / sum(w)
  beta <- fit$coefficients[known]
  x <- model.matrix(fit)[, known, drop = FALSE]
  if (inherits(design, "svyrep.design")) {
    return(withReplicates(design, function(w, data) means(w[own], glm.fit(
      x, fit$y, w[own] / mean(w), start = beta, offset = fit$offset, family = family, control = fit$control
    )$coefficients)))
  }
  eta <- predictors(beta)
  slopes <- vapply(seq_along(xs), function(k) colSums(w * family$mu.eta(eta[, k]) * xs[[k]]), beta)
  working <- family$mu.eta(fit$linear.predictors)^2 / family$variance(fit$fitted.values)
  through_fit <- (x * working * fit$residuals) %*% solve(crossprod(x, x * w * working), matrix(slopes, ncol(x)))
  linearized <- matrix(0, nrow(design$variables), length(xs))
  linearized[own, ] <- (sweep(family$linkinv(eta), 2, means(w, beta)) + through_fit) / sum(w)
  structure(means(w, beta), var = vcov(svytotal(linearized, design)), class = "svystat")
}
