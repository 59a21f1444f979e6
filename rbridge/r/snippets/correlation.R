# Pearson's correlation, as a function of five means. Centring first keeps their digits.
correlation_by_svycontrast <- function(pair, design) {
  values <- as.matrix(model.frame(pair, design$variables, na.action = na.pass))
  values <- sweep(values, 2, coef(svymean(values, design, na.rm = TRUE)))
  moments <- cbind(x = values[, 1], y = values[, 2], xx = values[, 1]^2, yy = values[, 2]^2, xy = values[, 1] * values[, 2])
  means <- svymean(moments, design, na.rm = TRUE, return.replicates = TRUE)
  svycontrast(means, quote((xy - x * y) / sqrt((xx - x^2) * (yy - y^2))))
}
