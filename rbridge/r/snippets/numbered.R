# Estimates named e1, e2, ..., as svycontrast takes them. An unknown variance must not spoil the other rows.
numbered <- function(values, covariance) {
  covariance <- as.matrix(covariance)
  covariance[is.na(covariance)] <- 0
  structure(replace(c(values), is.na(values), 0), names = paste0("e", seq_along(values)), var = covariance, class = "svystat")
}
