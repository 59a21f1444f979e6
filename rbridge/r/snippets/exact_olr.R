# svyolr's fit, finished by Newton's method with exact derivatives, and with the variance that they give.
exact_olr <- function(fit, design) {
  frame <- droplevels(model.frame(terms(fit), design$variables))
  own <- match(rownames(frame), rownames(design$variables))
  x <- model.matrix(terms(fit), frame)[, -1, drop = FALSE]
  y <- as.integer(frame[[1]])
  cuts <- seq_along(fit$zeta)
  above <- cbind(-x, outer(y, cuts, "=="))
  below <- cbind(-x, outer(y - 1, cuts, "=="))
  derivatives <- function(theta, w) {
    a <- ifelse(y > max(cuts), 1, plogis(c(above %*% theta)))
    b <- ifelse(y == 1, 0, plogis(c(below %*% theta)))
    scores <- (above * a * (1 - a) - below * b * (1 - b)) / (a - b)
    bend <- function(z, p) crossprod(z, z * w * p * (1 - p) * (1 - 2 * p) / (a - b))
    list(scores = scores, information = crossprod(scores, scores * w) - bend(above, a) + bend(below, b))
  }
  newton <- function(w, theta) {
    for (step in 1:12) theta <- theta + with(derivatives(theta, w), solve(information, colSums(scores * w)))
    theta
  }
  w <- weights(design, "sampling")[own]
  theta <- newton(w, c(fit$coefficients, fit$zeta))
  fit$coefficients[] <- theta[seq_len(ncol(x))]
  fit$zeta[] <- theta[-seq_len(ncol(x))]
  if (inherits(design, "svyrep.design")) {
    fit$var <- vcov(withReplicates(design, function(w, data) newton(w[own], theta)))
  } else {
    influence <- matrix(0, nrow(design$variables), length(theta))
    influence[own, ] <- with(derivatives(theta, w), scores %*% solve(information))
    fit$var <- vcov(svytotal(influence, design))
  }
  fit
}
