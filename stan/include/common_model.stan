  {
    vector[n_cells] log_mean = predictor + log_exposure;
    if (overdispersed) {
      target += negative_binomial_kernel(deaths, log_mean, -2 * log_overdispersion[1], nodes, node_weights);
      target += normal_lpdf(log_overdispersion[1] | log(overdispersion_median), scale_spread);
    } else {
      target += dot_product(deaths, log_mean) - sum(exp(log_mean));
    }
    target += log_constant;
  }

  target += normal_lpdf(level | level_mean, level_sd);
  target += normal_lpdf(drift | drift_mean, drift_sd);
  target += normal_lpdf(log_period_scale | log(period_scale_median), scale_spread);

  // The indexes are a random walk with drift. Each one's steps are made independent of those before it by
  // one partial correlation at a time; beta priors on these are the LKJ prior on the correlation matrix.
  {
    array[n_factors] vector[n_years - 1] innovation;
    for (k in 1:n_factors) {
      vector[n_years - 1] rest = (period[k][2:n_years] - period[k][1:(n_years - 1)] - drift[k])
                                 * exp(-log_period_scale[k]);
      for (j in 1:(k - 1)) {
        real partial = tanh(correlation_raw[((k - 1) * (k - 2)) %/% 2 + j]);
        real log_unexplained = log1m(square(partial));
        real shape = correlation_shape + 0.5 * (n_factors - 1 - j);
        rest = (rest - partial * innovation[j]) * exp(-0.5 * log_unexplained);
        target += (shape - 0.5 * (n_years - 1)) * log_unexplained - lbeta(0.5, shape);
      }
      innovation[k] = rest;
      target += -0.5 * dot_self(rest) - (n_years - 1) * (log_period_scale[k] + log_root_two_pi);
      target += expand_log_volume(period_weight[k], log_period_scale[k]);
    }
  }
