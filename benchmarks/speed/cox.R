list(
  svycoxph = function(frame) {
    design <- survey::svydesign(~psu, strata = ~stratum, weights = ~w, data = frame)
    outcome <- quote(survival::Surv(t, d))
    formula <- reformulate(grep("^x", names(frame), value = TRUE), outcome)
    library(survival)
    fit <- survey::svycoxph(formula, design)
    c(coef(fit), sqrt(diag(vcov(fit))))
  }
)
