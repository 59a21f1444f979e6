# Each respondent's weight over its chance of responding, which is found again in each replicate.
# `chances` takes some weights, and gives each row's chance.
of_respondents <- function(design, responded, chances) {
  adjusted <- function(w) ifelse(responded & w != 0, w / chances(w), 0)
  w <- weights(design, "sampling")
  if (inherits(design, "svyrep.design")) {
    design$repweights <- apply(as.matrix(weights(design, "analysis")), 2, adjusted)
    design$combined.weights <- TRUE
    design$pweights <- adjusted(w)
  } else design$prob <- 1 / adjusted(w)
  .responded <- responded
  subset(design, .responded)
}

in_classes <- function(responded, classes) function(w) ave(w * responded, classes, FUN = sum) / ave(w, classes, FUN = sum)

by_logistic <- function(responded, formula, data) {
  x <- model.matrix(formula, model.frame(formula, data, na.action = na.pass))
  x[is.na(x)] <- 0
  function(w) {
    start <- NULL
    for (again in 1:3) {
      fit <- glm.fit(x, as.numeric(responded), w / mean(w), start = start, family = quasibinomial())
      start <- replace(fit$coefficients, is.na(fit$coefficients), 0)
    }
    fit$fitted.values
  }
}
