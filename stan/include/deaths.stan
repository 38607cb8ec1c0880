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
