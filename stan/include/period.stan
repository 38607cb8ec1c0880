  array[n_factors] vector[n_years] period;
  for (k in 1:n_factors) {
    period[k] = trend[k] * centred_year
                + expand(period_basis[k], period_weight[k],
                         segment(period_raw, (k - 1) * (n_years - 2) + 1, n_years - 2), log_period_scale[k]);
  }
