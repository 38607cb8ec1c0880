  // The period indexes are a random walk with drift. Each index's steps are a regression on the own steps of
  // those before it, and beta priors on the partial correlations make the LKJ prior on the correlation matrix.
  array[n_factors] vector[n_years] period;
  {
    vector[n_factors] drift;
    array[n_factors] vector[n_years] own_path;  // each in units of its own scale
    array[n_factors] vector[n_years - 1] own_steps;
    for (k in 1:n_factors) {
      real log_scale = log_period_scale[k];
      vector[n_years] expected_path = rep_vector(0, n_years);
      vector[n_years - 1] expected_steps = rep_vector(0, n_years - 1);
      real drift_offset = 0;
      for (j in 1:(k - 1)) {
        real partial = tanh(correlation_raw[((k - 1) * (k - 2)) %/% 2 + j]);
        real shape = correlation_shape + 0.5 * (n_factors - 1 - j);
        expected_path += partial * exp(log_scale) * own_path[j];
        expected_steps += partial * exp(log_scale) * own_steps[j];
        drift_offset += partial * exp(log_scale) * drift_raw[j];
        log_scale += 0.5 * log1m(square(partial));
        target += shape * log1m(square(partial)) - lbeta(0.5, shape);
      }

      vector[n_years - 2] variance = path_variance(period_guide[k], log_scale);
      vector[n_years - 2] shift = col(period_guide[k], 2);
      if (k > 1) {
        shift += col(period_guide[k], 3) * exp(-2 * log_scale) .* (period_dual[k] * expected_path);
      }
      vector[n_years - 2] raw = segment(period_raw, (k - 1) * (n_years - 2) + 1, n_years - 2);
      vector[n_years] path = period_basis[k] * (variance .* shift + sqrt(variance) .* raw);
      target += 0.5 * sum(log(variance));

      period[k] = trend[k] * centred_year + path;
      drift_offset += exp(log_scale) * drift_raw[k];
      drift[k] = (period[k][n_years] - period[k][1]) / (n_years - 1) + drift_offset / sqrt(n_years - 1);
      target += log_scale - 0.5 * log(n_years - 1);

      own_path[k] = (path - expected_path) * exp(-log_scale);
      own_steps[k] = (period[k][2:n_years] - period[k][1:(n_years - 1)] - drift[k] - expected_steps)
                     * exp(-log_scale);
      target += -0.5 * dot_self(own_steps[k]) - (n_years - 1) * (log_scale + log_root_two_pi);
    }
    target += normal_lpdf(drift | drift_mean, drift_sd);
  }
  target += normal_lpdf(log_period_scale | log(period_scale_median), scale_spread);
