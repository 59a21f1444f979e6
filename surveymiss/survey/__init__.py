"""Design-based estimation, and a probability sample joined with a large nonprobability sample."""

from surveymiss.survey._as_design import as_design
from surveymiss.survey._combining.combine import combine
from surveymiss.survey._design import Design
from surveymiss.survey._designs.population import Population
from surveymiss.survey._integration.integrate import integrate
from surveymiss.survey._replicate_design import ReplicateDesign

__all__ = ["Design", "Population", "ReplicateDesign", "as_design", "combine", "integrate"]
