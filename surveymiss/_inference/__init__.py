"""From a statistic and its data to an Estimate: variances, limits, pooling, contrasts and tests."""
