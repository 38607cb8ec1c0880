  // A stationary AR(1) in the year of birth, conditioned on having no level and no trend, which the other
  // terms already hold. No cohort is pinned. Conditioning divides by the density of the constraints at zero.
  vector[n_cohorts + 1] cohort_effect;
  {
    vector[n_cohorts - n_constraints] variance = path_variance(cohort_guide, log_cohort_scale);
    cohort_effect = append_row(cohort_basis * (variance .* col(cohort_guide, 2) + sqrt(variance) .* cohort_raw), 0);
    target += 0.5 * sum(log(variance));

    real persistence = inv_logit(logit_persistence);
    real unexplained = 1 - square(persistence);
    vector[n_cohorts - 1] steps = cohort_effect[2:n_cohorts] - persistence * cohort_effect[1:(n_cohorts - 1)];
    vector[n_constraints * n_constraints] constraint_correlation = constraint_lags * exp(lag * log(persistence));
    target += -0.5 * (unexplained * square(cohort_effect[1]) + dot_self(steps)) * exp(-2 * log_cohort_scale)
              - (n_cohorts - n_constraints) * (log_cohort_scale + log_root_two_pi)
              + 0.5 * (1 - n_constraints) * log(unexplained)
              + 0.5 * small_log_determinant(constraint_correlation, n_constraints);
  }
  target += normal_lpdf(log_cohort_scale | log(cohort_scale_median), scale_spread);
  target += normal_lpdf(logit_persistence | logit(persistence_median), persistence_spread);
