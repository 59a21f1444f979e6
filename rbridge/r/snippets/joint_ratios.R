# Each group's totals of the columns of `top`, over its total of `bottom` if there is one, with their covariance.
joint_ratios <- function(design, by, top, bottom) {
  cell <- if (is.null(by)) rep(1, nrow(top)) else interaction(model.frame(by, design$variables, na.action = na.pass))
  w <- weights(design, "sampling")
  cells <- sort(unique(cell[w != 0]))
  spread <- function(x) vapply(cells, function(k) ifelse(cell %in% k & !is.na(x), x, 0), w)
  y <- do.call(cbind, lapply(asplit(top, 2), spread))
  if (is.null(bottom)) return(svytotal(y, design))
  x <- spread(rep_len(bottom, length(w)))[, rep(seq_along(cells), ncol(top)), drop = FALSE]
  ratios <- function(w, data) colSums(w * y) / colSums(w * x)
  if (inherits(design, "svyrep.design")) return(withReplicates(design, ratios))
  residuals <- sweep(y - sweep(x, 2, ratios(w), "*"), 2, colSums(w * x), "/")
  # Like its SE, each ratio's covariances are those of its own subpopulation where lonely strata are averaged.
  covariance <- vcov(svytotal(residuals, design))
  own <- vapply(seq_len(ncol(y)), function(j) {
    .inside <- cell %in% rep(cells, ncol(top))[j]
    design$variables$.residual <- residuals[, j]
    c(SE(svytotal(~.residual, subset(design, .inside))))
  }, 0)
  stretch <- ifelse(diag(covariance) > 0, own / sqrt(diag(covariance)), 1)
  structure(ratios(w), var = covariance * stretch %o% stretch, class = "svystat")
}
