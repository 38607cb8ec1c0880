  vector[n_levels] level;
  vector[n_factors] trend;
  vector[n_factors * (n_years - 2)] period_raw;
  vector[n_factors] drift_raw;  // the drift's distance from the mean step, in standard errors
  vector[n_factors] log_period_scale;
  vector[n_pairs] correlation_raw;  // atanh of the partial correlations of the indexes' steps
  vector[overdispersed] log_overdispersion;  // of the sd of each cell's gamma factor
