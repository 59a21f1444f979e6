# calibrate's raking, with bounds on the factors of weights that have been scaled to the population's size.
bounded_raking <- function(design, margins, totals, bounds) {
  design$variables$.all <- 1
  design <- postStratify(design, ~.all, data.frame(.all = 1, Freq = sum(totals[[1]]$Freq)))
  # A constant factor is among the margins, so this step adds nothing to the variance.
  design$postStrata <- design$postStrata[-length(design$postStrata)]
  if (!length(design$postStrata)) design$postStrata <- NULL
  terms <- sprintf("factor(%s, ordered = FALSE)", vapply(margins, all.vars, ""))
  counts <- c(sum(totals[[1]]$Freq), unlist(lapply(totals, function(t) t$Freq[order(t[[1]])][-1])))
  calibrate(design, reformulate(terms), counts, calfun = "raking", bounds = bounds, epsilon = 1e-12, maxit = 500, compress = FALSE)
}
