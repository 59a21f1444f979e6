# A ratio's variance, over that of its residuals' total in a simple random sample.
ratio_deff <- function(fit, design, top, bottom, deff) {
  residuals <- (top - bottom %o% c(coef(fit))) / c(coef(svytotal(bottom, design)))
  linear <- svytotal(residuals, design, deff = deff)
  c(deff(linear)) * (c(SE(fit)) / c(SE(linear)))^2
}
