# Each row's score at its weighted midrank: the weight below its value, and half of that at it.
with_midranks <- function(design, outcome, scores) {
  y <- model.frame(outcome, design$variables, na.action = na.pass)[[1]]
  w <- weights(design, "sampling")
  level <- match(y, sort(unique(y)))
  at <- c(rowsum(w[!is.na(y)], level[!is.na(y)]))
  share <- (cumsum(at) - at / 2)[level] / sum(at)
  design$variables$.score <- switch(scores, wilcoxon = share, vanderWaerden = qnorm(share), median = as.numeric(share > 0.5 + 1e-12))
  design
}
