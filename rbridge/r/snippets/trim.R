# trimWeights, on the rows that have weight. Each row's replicates change by the same factor as its weight.
trim_by_factors <- function(design, lower, upper) {
  old <- as.double(weights(design, "sampling"))
  used <- old != 0
  plain <- svydesign(~1, weights = old[used], data = data.frame(row = which(used)))
  for (pass in 1:2000) {
    new <- weights(plain)
    if (all(new <= upper + 1e-14 * abs(upper) & new >= lower - 1e-14 * abs(lower))) break
    plain <- trimWeights(plain, upper = upper, lower = lower)
  }
  factors <- replace(rep(1, length(old)), used, new / old[used])
  if (!inherits(design, "svyrep.design")) return(`[[<-`(design, "prob", design$prob / factors))
  design$pweights <- design$pweights * factors
  if (design$combined.weights) design$repweights <- as.matrix(design$repweights) * factors
  design
}
