# What an R user would run: the plain fit, with no intervals and no poststratification.
list(
  glmer = function(formula, sample) {
    lme4::fixef(suppressMessages(suppressWarnings(lme4::glmer(as.formula(formula), sample, binomial))))
  }
)
