# What an R user would run. Each function returns its answer, so that it can be checked.
list(
  ordinal = function(data) {
    design <- survey::svydesign(~psu, strata = ~stratum, weights = ~w, data = data)
    fit <- survey::svyolr(factor(health) ~ age + income + factor(region), design)
    c(coef(fit), survey::SE(fit))
  }
)
